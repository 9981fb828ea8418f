"""The commands that an operator needs seldom."""

import json

AUTHORITY = ("--authority", "authority")


def test_a_master_key_is_locked_and_cleared(shell):
    shell("init", "authority", "--capacity", 8)
    clear = (shell.directory / "authority/master.key").read_bytes()
    shell("protect", *AUTHORITY, "--passphrase", env={"KEYTIDE_NEW_PASSPHRASE": "open sesame"})
    assert "KEYTIDE_PASSPHRASE" in shell("publish", *AUTHORITY, status=1).err
    shell("protect", *AUTHORITY, "--clear", env={"KEYTIDE_PASSPHRASE": "open sesame"})
    assert (shell.directory / "authority/master.key").read_bytes() == clear


def test_operators_are_listed_until_they_are_removed(fleet, shell):
    public = shell("keygen", "-o", "ops.key").out.strip()
    shell("operator", "add", *AUTHORITY, "ops", public, "--revoke-only")
    assert public in shell("operator", "list", *AUTHORITY).out
    shell("operator", "remove", *AUTHORITY, "ops")
    assert json.loads(shell("operator", "list", *AUTHORITY, "--json").out) == []


def test_a_list_in_a_code_page_that_does_not_exist_or_fit_is_refused(fleet, shell):
    (fleet.path / "list.csv").write_bytes("name\ncafé\n".encode("cp1252"))
    for encoding in ("no-such-page", "ascii", "hex"):
        command = ("enroll", *AUTHORITY, "--from", "list.csv", "--out-dir", "keys", "--encoding", encoding)
        assert encoding in shell(*command, status=1).err
    assert list(fleet.authority.holders()) == []
