"""Files and tokens, signed on one side and checked on the other."""

import time
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from keytide.proofs import Author, Checker
from keytide.schemas.proofs.notice import GATES
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.proofs.token import Token
from tests.clients.node import enrolled, hurried, sender_for, subscriber_for, throws
from tests.clients.relays import lying, until_current
from tests.harness.fleet import relay_for
from tests.harness.processes import wait_for
from tests.harness.proofs import AUDIENCE, signer_of


def checker_for(node, fleet):
    return node["Checker"].load(fleet.params.read_bytes())


def generation_of(fleet, proof):
    return fleet.lineage.with_fingerprint(Proof.from_text(proof.encode()).fingerprint).number


@pytest.mark.parametrize("scheme", ["sxdh", "dlin"])
def test_files_and_tokens_cross_both_ways(node, make_fleet, scheme):
    fleet, groups = make_fleet(scheme=scheme), ("north", "\ufffd", "😀")
    key, python = enrolled(fleet, "Zoë", groups=groups), fleet.enroll("b", groups="north")
    fleet.authority.publish(), python.sync()
    with relay_for(fleet) as relay:
        signer = subscriber_for(node, key, relay).signer(groups=groups[::-1])
        proof, token = signer.sign(b"text"), signer.token(AUDIENCE)
    ours = Checker.load(fleet.params)
    assert (
        ours.verify(b"text", proof) == ours.check_token(token, audience=AUDIENCE) == Author("zoë", groups, fleet.period)
    )

    theirs, signer = checker_for(node, fleet), signer_of(fleet, python, ("north",))
    proof, author = signer.sign(b"text"), {"name": "b", "groups": ["north"], "period": fleet.period}
    assert theirs.verify("text", proof, fromNames="c", fromGroups=["North"]) == author
    assert theirs.checkToken(f"Bearer {signer.token(AUDIENCE)}", audience=AUDIENCE) == author
    with throws("ProofError: the proof does not hold for this file"):
        theirs.verify("other text", proof)
    with throws("ProofError: .* not among the required"):
        theirs.verify("text", proof, fromNames="north")


def test_the_gate_takes_a_token_until_its_name_is_revoked(node, shell, fleet):
    def ask(token):
        request = Request(f"{gate.url}/check", headers={"Authorization": f"Bearer {token}"})
        try:
            with build_opener(ProxyHandler({})).open(request) as answer:
                return answer.headers["X-Keytide-Name"]
        except HTTPError as error:
            return error.code

    key = enrolled(fleet, "pump-7")
    fleet.enroll("gate", home="gate", groups=GATES.name), fleet.authority.publish()
    gate = shell.start("gate", "--home", fleet.path / "gate", "--audience", AUDIENCE, "--listen", "127.0.0.1:0")
    with relay_for(fleet) as relay:
        signer = subscriber_for(node, key, relay).signer()
        token = signer.token(AUDIENCE)
    wait_for(lambda: ask(token) == "pump-7")
    assert ask(signer.token("other.example.org")) == 401
    fleet.authority.revoke("pump-7")
    wait_for(lambda: ask(token) == 401)


def test_a_signer_claims_only_what_its_key_has(node, make_fleet):
    fleet = make_fleet()
    device = subscriber_for(node, enrolled(fleet, "a", groups=list("wxyz")), "http://127.0.0.1:1")
    refused = {
        'is not in the group "north"': {"groups": "north"},
        "an anonymous proof is that of a group": {"anonymous": True},
        "at most 4 claims": {"groups": list("wxyz")},
        "is no option here": {"group": "w"},
    }
    for complaint, options in refused.items():
        with throws(f"InputError: .*{complaint}"):
            device.signer(**options)
    with throws("at least 1s"):
        device.signer().token(AUDIENCE, expires=0)
    fleet.authority.publish()
    with relay_for(fleet) as relay, throws("InputError: the signer's key is of another authority"):
        signer = subscriber_for(node, enrolled(fleet, "b"), relay).signer()
        sender_for(node, make_fleet()).encrypt(b"", to="a", signer=signer)


def test_a_signer_waits_for_its_update_and_signs_nothing_once_revoked(node, make_fleet):
    fleet = make_fleet(ago=1)
    keys = [enrolled(fleet, name) for name in "ab"]
    fleet.authority.publish(), fleet.authority.revoke("b")
    with relay_for(fleet) as relay:
        live, revoked = (subscriber_for(node, key, relay).signer() for key in keys)
        signing = node.begin(live, "sign", b"text")
        fleet.next_period()
        assert Checker.load(fleet.params).verify(b"text", signing.result()).period == fleet.period
        for attempt in (lambda: revoked.sign(b"text"), lambda: revoked.token(AUDIENCE)):
            with throws("RevokedError: .*signs nothing"):
                attempt()


def test_in_an_outage_only_a_token_is_made_with_an_older_period(node, make_fleet):
    fleet, asked = make_fleet(ago=3), []
    key = enrolled(fleet, "a")
    fleet.authority.publish()
    with lying(fleet, {}, asked) as relay:
        signer = subscriber_for(node, key, relay).signer()
        token, requests = signer.token(AUDIENCE), len(asked)
        assert signer.token(AUDIENCE) != token and len(asked) == requests
        assert "only with --max-age" in node.warnings()[0]
        assert Checker.load(fleet.params).check_token(token, audience=AUDIENCE, max_age="4h").period == fleet.period
        with hurried(node), throws("UnavailableError: this subscriber has no key for the current period"):
            signer.sign(b"text")


def test_a_clock_that_is_behind_signs_for_the_true_period(node, make_fleet):
    fleet = make_fleet(ago=1)
    key = enrolled(fleet, "a")
    fleet.authority.publish()
    with relay_for(fleet) as relay:
        node.setClockOff(-3 * 3600)
        signer = subscriber_for(node, key, relay).signer()
        signer.sign(b"")
        # The clock now shows the period that is held, so only the lag that was seen tells that it is behind.
        fleet.next_period(), until_current(fleet, relay), node.setClockOff(-3600), node.moveTimer(11)
        token = signer.token(AUDIENCE)
    assert Checker.load(fleet.params).check_token(token, audience=AUDIENCE).period == fleet.period
    assert Token.from_text(token).expires > time.time() + 200


def test_a_slow_clock_that_only_the_relay_shows_gets_a_warning(node, make_fleet):
    fleet = make_fleet(period_length=366 * 86400)
    key = enrolled(fleet, "a")
    fleet.authority.publish(), node.setClockOff(-900)
    with relay_for(fleet) as relay:
        token = subscriber_for(node, key, relay).signer().token(AUDIENCE)
    assert Token.from_text(token).expires < time.time() and "15 min behind the relay's" in node.warnings()[0]


def test_a_subscriber_that_a_theft_has_stranded_says_so_with_no_wait(node, make_fleet):
    fleet = make_fleet(ago=1)
    key = enrolled(fleet, "a")
    fleet.authority.publish(), fleet.authority.rotate(stolen=True), fleet.next_period()
    with relay_for(fleet) as relay, throws("UnavailableError: .*none will come"):
        subscriber_for(node, key, relay).signer().token(AUDIENCE)


def test_proofs_across_a_rotation_and_a_theft(node, make_fleet, age_key):
    fleet = make_fleet(ago=2)
    key, old_file = enrolled(fleet, "a", groups="north", wrap_to=age_key[1]), checker_for(node, fleet)
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period(), node.setClockOff(-3600)
    with relay_for(fleet) as relay:
        device = subscriber_for(node, key, relay, identity=age_key[0].read_text())
        named, anonymous = device.signer().sign(b""), device.signer(groups="north", anonymous=True).sign(b"")
    assert [generation_of(fleet, each) for each in (named, anonymous)] == [1, 2]
    assert old_file.verify(b"", named)["name"] == "a" and checker_for(node, fleet).verify(b"", anonymous)
    with throws("UnavailableError: cannot tell whether the proof holds"):
        old_file.verify(b"", anonymous)

    fleet.authority.rotate(stolen=True)
    with throws("ProofError: .*master key is stolen"):
        checker_for(node, fleet).verify(b"", named)
    with relay_for(fleet) as relay:
        signer = subscriber_for(node, key, relay, identity=age_key[0].read_text()).signer()
        with hurried(node), throws("UnavailableError: the master key was stolen"):
            signer.sign(b"")
        fleet.next_period(), node.setClockOff(0)
        cured = signer.sign(b"")
    assert generation_of(fleet, cured) == 3 and Checker.load(fleet.params).verify(b"", cured).name == "a"
