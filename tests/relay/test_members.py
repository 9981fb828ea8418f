"""A relay that takes mail from members only."""

import asyncio
import time

import pytest

from keytide.relay import MessageLimits
from keytide.schemas.errors import UnavailableError
from keytide.schemas.proofs.proof import Proof, Purpose
from keytide.schemas.proofs.token import from_header, post_digest, to_header
from tests.harness.fleet import inbox, relay_for
from tests.harness.processes import front
from tests.harness.proofs import Dated
from tests.harness.relays import http, start_relay

GROUP = "die crew, ü"


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet(ago=3)
    fleet.ann, fleet.gone = fleet.enroll("ann", groups=[GROUP, "admins"]), fleet.enroll("gone", groups=GROUP)
    fleet.stranger = fleet.enroll("stranger")
    fleet.authority.publish(), fleet.gone.sync(), fleet.authority.revoke("gone"), fleet.next_period(3)
    return fleet


def send(fleet, address, signer=None, **options):
    async def post():
        async with fleet.sender.outbox(address, **options) as outbox:
            return await outbox.send(b"mail", to="stranger", signer=signer)

    return asyncio.run(post())


def test_only_a_live_member_can_post(fleet):
    with relay_for(fleet, accept_messages=MessageLimits(members_of=GROUP.upper())) as address:
        send(fleet, address, fleet.ann.signer()), send(fleet, address, member=fleet.ann.signer(), member_of=GROUP)
        for options, reason in (
            ({}, "send it with --home"),
            ({"member": fleet.stranger.signer()}, 'the key of "stranger" is not in the group'),
            ({"member": Dated(fleet.gone, fleet.period - 3)}, "which is over"),
            ({"member": fleet.ann.signer(), "member_of": "admins"}, 'only "admins" may be proven'),
        ):
            with pytest.raises(UnavailableError, match=reason) as refusal:
                send(fleet, address, **options)
            assert "may have arrived" not in str(refusal.value)
    assert [each.author and each.author.name for each in inbox(fleet.stranger)] == ["ann", None]


def test_a_proof_admits_one_message_and_shows_no_name(fleet):
    fleet.ann.sync()
    member, now = Dated(fleet.ann, fleet.period, (GROUP,), anonymous=True).prover(), int(time.time() * 1000)
    message, other = (fleet.sender.encrypt(b"x", to="stranger", pad=True) for _ in range(2))
    digest = post_digest(0, now, message)
    with relay_for(fleet, accept_messages=MessageLimits(members_of=GROUP)) as address:

        def status(proof, body=message, sent=now):
            url = f"{address}/v1/{fleet.parameters.id}/messages/0/at/{sent}/{now}"
            return http("POST", url, body, Keytide_Member=proof if isinstance(proof, str) else to_header(proof))[0]

        proof = member.prove(Purpose.POST, digest)
        wrong_claims = [Dated(fleet.ann, fleet.period, *each).prover() for each in [((GROUP,),), (("admins",), True)]]
        assert [status(each.prove(Purpose.POST, digest)) for each in wrong_claims] == [401, 401]
        assert status(proof, other) == status(proof, sent=now - 1) == status("junk") == 401
        assert status(member.prove(Purpose.TOKEN, digest)) == 401
        assert status(proof) == 201
    assert fleet.records(fleet.topics.messages) == [message]


def test_the_command_passes_a_proxys_login_and_the_relays_token(fleet, shell):
    (shell.directory / "token").write_text("a-long-token\n")
    relay, posts = start_relay(shell, fleet, "--members-of", GROUP, "--token-file", "token"), []
    times = []

    def proxy(request):
        assert request.headers["Authorization"].startswith("Basic ")
        passed_on = {name: value for name, value in request.headers.items() if name.lower().startswith("keytide-")}
        posts.extend([request.headers["Keytide-Member"]] if request.command == "POST" else [])
        times.extend(request.path.split("/")[-2:] if request.command == "POST" else [])
        status, headers, body = http(request.command, relay.url + request.path, request.body or None, **passed_on)
        return status, body, {name: value for name, value in headers.items() if name.lower() != "content-length"}

    with front(proxy) as address:
        way = ("--home", fleet.ann.home.path, "--bus", address.replace("//", "//user:password@"))
        env = {"KEYTIDE_RELAY_TOKEN": "a-long-token"}
        (
            shell("send", *way, "--to", "stranger", "--save", "saved", env=env),
            shell("send", *way, "--again", "saved", env=env),
        )
    assert [each and Proof.decode(from_header(each)).name for each in posts] == [None] * 4 and all(posts[1::2])
    assert len(inbox(fleet.stranger)) == 1
    assert len(times) == 8 and not any(int(each) % 60_000 for each in times)  # They would show whose clock it is.


def test_the_command_says_that_the_variable_names_no_member(fleet, shell):
    env = {"KEYTIDE_HOME": str(fleet.ann.home.path)}
    with relay_for(fleet, accept_messages=MessageLimits(members_of=GROUP)) as address:
        for way, status in (((), 2), (("--params", fleet.params, "--bus", address), 1)):
            said = shell("send", *way, "--to", "stranger", env=env, status=status).err
            assert "KEYTIDE_HOME is ignored" in said and "--member-of" not in said
