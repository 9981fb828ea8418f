"""A relay that takes mail from members only."""

import json
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from keytide.proofs import Checker
from keytide.relay import MessageLimits
from keytide.schemas.proofs.notice import GATES
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.proofs.token import MEMBER_HEADER, MEMBERS_OF_HEADER, from_header
from tests.clients.browser import chromium
from tests.clients.node import CLIENT, enrolled, sender_for, subscriber_for, throws
from tests.harness.fleet import inbox, relay_for
from tests.harness.processes import front
from tests.harness.proofs import AUDIENCE

GROUP = "süd, 100%"
IN_THE_PAGE = """(async ([params, key, relay, group, audience]) => {
  const { Checker, Sender, Subscriber } = await import("/bundle.js");
  const subscriber = await Subscriber.create(key, { bus: relay });
  const signer = subscriber.signer();
  await (await Sender.load(params)).send(relay, "from a page", { group, signer });
  const seen = [(await (await Checker.load(params)).verify("text", await signer.sign("text"))).name];
  for await (const { author } of subscriber.receive({ once: true, fromNames: "page" })) seen.push(author.name);
  for await (const { name } of subscriber.watch({ follow: false })) seen.push(name);
  return [seen, await signer.token(audience)];
})(%s)"""


def members_relay(fleet, **options):
    return relay_for(fleet, accept_messages=MessageLimits(members_of=GROUP, **options))


def overheard(relay, proofs):
    """A front that notes each post's proof, or None."""

    def answer(request):
        headers = {name: request.headers[name] for name in (MEMBER_HEADER, "Authorization") if name in request.headers}
        if request.command == "POST":
            assert int(request.path.rpartition("/")[2]) % 60_000 == 0  # Or it would show whose clock it is.
            proofs.append(headers.get(MEMBER_HEADER) and Proof.decode(from_header(headers[MEMBER_HEADER])))
        try:
            with build_opener(ProxyHandler({})).open(
                Request(relay + request.path, request.body or None, headers)
            ) as got:
                return got.status, got.read()
        except HTTPError as error:
            return error.code, error.read(), {MEMBERS_OF_HEADER: error.headers.get(MEMBERS_OF_HEADER, "")}

    return front(answer)


def test_a_member_proves_each_post_anew_and_never_its_name(node, fleet):
    key, python, proofs = enrolled(fleet, "a", groups=[GROUP, "other"]), fleet.enroll("b"), []
    fleet.authority.publish()
    with members_relay(fleet, token="secret") as behind, overheard(behind, proofs) as relay:
        signer, sender = subscriber_for(node, key, relay).signer(), sender_for(node, fleet)
        sender.send(relay, b"signed", to="b", signer=signer, token="secret")
        sender.send(relay, b"unsigned", to="b", member=signer, token="secret")
        prepared = sender.prepare(relay, b"prepared", to="b")
        sender_for(node, fleet).post(relay, prepared, member=signer, memberOf=GROUP.upper(), token="secret")
        assert [proof and (proof.name, proof.groups) for proof in proofs] == [None, *[(None, (GROUP,))] * 3]
        assert len({proof.responses for proof in proofs[1:]}) == 3

        proofs.clear()
        with throws('RefusedError: .*`memberOf` allows a proof only of "other"'):
            sender.send(relay, b"", to="b", member=signer, memberOf="other", token="secret")
        assert [proof.groups for proof in proofs] == [("other",)]
    times = [each.time for each in fleet.bus.scan(fleet.topics.messages, 0, range(2))]
    assert [each % 60 for each in times] == [0, 0]
    got = [(opened.plaintext, opened.author and opened.author.name) for opened in inbox(python)]
    assert got == [(b"signed", "a"), (b"unsigned", None), (b"prepared", None)]


def test_strangers_and_revoked_members_are_told_why_they_cannot_post(node, make_fleet):
    fleet = make_fleet(ago=1)
    keys = [enrolled(fleet, "stranger"), enrolled(fleet, "revoked", groups=GROUP)]
    fleet.authority.publish(), fleet.authority.revoke("revoked"), fleet.next_period()
    with members_relay(fleet) as relay:
        stranger, revoked = (subscriber_for(node, key, relay).signer() for key in keys)
        refused = {
            "RefusedError: .*only from members of .*pass a member's": {"signer": node["SigningKey"].generate()},
            'RefusedError: .*the key of "stranger" is not in the group': {"signer": stranger},
            "RevokedError": {"member": revoked},
            "InputError: `memberOf` needs a key": {"memberOf": GROUP},
            "InputError: `member` must be": {"member": "revoked"},
        }
        sender = sender_for(node, fleet)
        for complaint, options in refused.items():
            with throws(complaint):
                sender.send(relay, b"", to="b", **options)
    assert fleet.records(fleet.topics.messages) == []


def test_a_page_on_another_origin_posts_signs_and_watches(node, shell, fleet):
    key = enrolled(fleet, "page", groups=[GROUP, GATES.name])
    enrolled(fleet, "lost"), fleet.authority.publish(), fleet.authority.revoke("lost")
    esbuild = CLIENT / "node_modules/.bin/esbuild"
    bundle = shell.program(esbuild, "--bundle", "--format=esm", CLIENT / "dist/index.js").stdout

    def page_server(request):
        is_script = request.path == "/bundle.js"
        return 200, bundle if is_script else b"<p>", {"Content-Type": "text/javascript" if is_script else "text/html"}

    with members_relay(fleet) as relay, front(page_server) as address, chromium(node) as browser:
        page = browser.newPage()
        page.goto(address)
        seen, token = page.evaluate(IN_THE_PAGE % json.dumps([fleet.params.read_text(), key, relay, GROUP, AUDIENCE]))
    assert seen == ["page", "page", "lost"]
    assert Checker.load(fleet.params).check_token(token, audience=AUDIENCE).name == "page"
