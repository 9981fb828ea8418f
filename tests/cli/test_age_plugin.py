"""Against stock age: the system's, and the current Go release that `make test` builds where there is Go."""

import io
import os

import pytest

from keytide.cli.age.wire import Wire
from tests.harness.servers import ROOT

PARAMS = ("--params", "authority/params.pub")
CURRENT_AGE = ROOT / "build/go/age"
AGES = {"system": "age", "current": CURRENT_AGE} if CURRENT_AGE.exists() else {"system": "age"}


@pytest.fixture(params=AGES.values(), ids=AGES.keys())
def age(request, shell, ready):
    shell.directory.joinpath("identity").write_bytes(shell("identity", "--home", "home").stdout)
    return lambda *arguments, **options: shell.program(request.param, *arguments, **options)


def converse(shell, machine, *stanzas):
    """What the plugin says to a client that sends these and then agrees to everything."""
    script = io.BytesIO()
    for *words, body in (*stanzas, ("done", b""), *[("ok", b"")] * 9):
        Wire(script, script).send(*words, body=body)
    output = shell.program("age-plugin-keytide", f"--age-plugin={machine}", input=script.getvalue()).stdout
    return list(Wire(io.BytesIO(output), None).phase())


@pytest.mark.parametrize("armor", [(), ("-a",)], ids=["binary", "armoured"])
@pytest.mark.parametrize("size", [0, 65536, 5_000_000])
def test_each_side_opens_what_the_other_wrote(age, shell, age_key, armor, size):
    data, recipient = os.urandom(size), shell("recipient", *PARAMS, "--to-group", "North").out.strip()
    ours = shell("encrypt", *PARAMS, "--to", "b", "--to", "a", "-r", age_key[1], *armor, input=data).stdout
    theirs = age("-r", age_key[1], "-r", recipient, *armor, input=data).stdout
    assert shell("decrypt", "--home", "home", input=theirs).stdout == data
    for identity in ("identity", age_key[0]):
        assert age("-d", "-i", identity, input=ours).stdout == data


def test_a_recipient_follows_the_clock_unless_it_is_pinned(age, shell, ready):
    pinned = shell("recipient", *PARAMS, "--to", "a", "--at", "+1h", "--show-period").out.strip()
    encrypted = age("-r", pinned, input=b"later").stdout
    assert "which begins at" in age("-d", "-i", "identity", input=encrypted, status=1).err
    ready.next_period(), ready.opened[0].sync()
    assert age("-d", "-i", "identity", input=encrypted).stdout == b"later"
    assert age("-d", "-i", "identity", input=age("-e", "-i", "identity", input=b"mine").stdout).stdout == b"mine"
    assert len((shell.directory / "identity").read_text()) < 2 * len(str(shell.directory)) + 90


def test_a_dlin_recipient_fits_in_a_recipients_file(age, shell, make_fleet):
    fleet = make_fleet(scheme="dlin")
    device = fleet.enroll("é" * 256)
    fleet.authority.publish(), device.sync()
    (shell.directory / "recipients").write_bytes(shell("recipient", "--params", fleet.params, "--to", "é" * 256).stdout)
    assert shell("decrypt", "--home", device.home.path, input=age("-R", "recipients", input=b"x").stdout).stdout == b"x"


def test_grease_is_ignored_and_several_files_are_served(ready, shell):
    recipient, identity = (
        shell("recipient", *PARAMS, "--to", "a").out.strip(),
        shell("identity", "--home", "home").out.strip(),
    )
    grease, keys = ("x-grease", "!", "~", bytes(48)), [b"0" * 16, b"1" * 16]
    wrapped = converse(
        shell,
        "recipient-v1",
        grease,
        ("wrap-file-key", keys[0]),
        ("add-recipient", recipient, b""),
        ("extension-labels", b""),
        ("wrap-file-key", keys[1]),
    )
    assert [(stanza.command, stanza.arguments) for stanza in wrapped] == [
        ("recipient-stanza", [file, "keytide"]) for file in "01"
    ]
    answers = converse(
        shell,
        "identity-v1",
        ("recipient-stanza", "0", *grease),
        ("recipient-stanza", "0", "keytide", wrapped[0].body),
        grease,
        ("add-identity", identity, b""),
        ("recipient-stanza", "1", "keytide", wrapped[1].body),
        ("recipient-stanza", "1", "keytide", b"malformed"),
        ("recipient-stanza", "2", "X25519", "abc", bytes(32)),
        ("recipient-stanza", "3", "keytide", wrapped[1].body),
    )
    assert [(stanza.command, *stanza.arguments) for stanza in answers] == [
        ("file-key", "0"),
        ("error", "stanza", "1", "1"),
        ("file-key", "3"),
    ]
    assert [answers[0].body, answers[2].body] == keys


def test_a_bad_recipient_or_identity_gives_an_error_and_no_stanza(ready, shell):
    good = shell("recipient", *PARAMS, "--to", "a").out.strip()
    answers = converse(
        shell,
        "recipient-v1",
        ("add-recipient", good, b""),
        ("add-recipient", good[:-1], b""),
        ("wrap-file-key", bytes(16)),
    )
    answers += converse(shell, "identity-v1", ("add-identity", "AGE-PLUGIN-KEYTIDE-1QQQQQQ", b""))
    assert [(stanza.command, *stanza.arguments) for stanza in answers] == [
        ("error", "recipient", "1"),
        ("error", "identity", "0"),
    ]
    shell.program("age-plugin-keytide", "--age-plugin=recipient-v9", status=2)


def test_the_search_has_a_bound_that_the_user_can_change(age, shell, ready):
    old, shown = (shell("encrypt", *PARAMS, "--to", "a", *more, input=b"x").stdout for more in ((), ["--show-period"]))
    ready.next_period(4), ready.opened[0].sync()

    def decrypt(bound, encrypted=old, status=0):
        return age("-d", "-i", "identity", input=encrypted, env={"KEYTIDE_SEARCH_PERIODS": bound}, status=status)

    refusal = decrypt("4", status=1).err
    assert "left out the 1 beyond the plugin's bound" in refusal and "--since" not in refusal
    assert "only the newest 4 periods: set KEYTIDE_SEARCH_PERIODS" in refusal
    assert decrypt("5").out == decrypt("all").out == decrypt("1", shown).out == "x"
    assert "must be a number of periods" in decrypt("0", status=1).err
