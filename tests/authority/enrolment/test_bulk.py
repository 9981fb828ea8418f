import csv
import os

import pytest

from keytide.authority.enrolment.bulk import Summary, enroll_all
from keytide.authority.enrolment.name_list import read_name_list
from keytide.schemas.errors import InputError, RefusedError
from keytide.subscriber.home.key_files import read_key_file
from tests.harness.processes import wait_for


def run(fleet, text, **options):
    (fleet.path / "fleet.csv").write_text(text)
    return enroll_all(fleet.authority, read_name_list(fleet.path / "fleet.csv"), fleet.path / "keys", **options)


def index(fleet):
    with open(fleet.path / "keys/index.csv", encoding="utf-8-sig", newline="") as file:
        return {row["name"]: row["file"] for row in csv.DictReader(file)}


def test_any_name_gets_a_safe_and_distinct_file(fleet):
    names = [
        "../x",
        "a/b",
        "a-b",
        "a\\b",
        "con",
        "nul.txt",
        ".",
        "-rf",
        "=1+1",
        "'quoted",
        "index.csv",
        "é" * 200,
        "é" * 199,
        "007",
    ]
    assert run(fleet, "name\n" + "\n".join(names)) == Summary(len(names), 0, 0)
    files = index(fleet)
    assert sorted(os.listdir(fleet.path / "keys")) == sorted([*files.values(), "index.csv"])
    assert [read_key_file(fleet.path / "keys" / file).name for file in files.values()] == names
    assert {"'=1+1", "'-rf", "007"} <= files.keys() and files["007"] == "007.key"
    for file in files.values():
        assert file.isascii() and file[0].isalnum() and len(file) < 80 and file.split(".")[0] not in ("con", "nul")
        assert (fleet.path / "keys" / file).stat().st_mode & 0o777 == 0o600
    assert [row.name for row in read_name_list(fleet.path / "keys/index.csv").rows] == names


def test_the_whole_file_is_checked_before_anything_changes(fleet):
    fleet.enroll("taken")
    with pytest.raises(InputError, match=r'row 3: "taken" is already enrolled(.|\n)*row 4: "new" is also in row 2'):
        run(fleet, "name\nnew\nTaken\nNEW\n")
    with pytest.raises(RefusedError, match="needs 64 leaves, and the tree has 63"):
        run(fleet, "name\n" + "\n".join(map(str, range(64))))
    assert run(fleet, "name\na\nb\n", dry_run=True) == Summary(2, 0, 0)
    assert fleet.authority.ledger.head().dealt == 1 and not (fleet.path / "keys").exists()


def test_a_longer_list_adds_only_the_new_rows_and_revives_no_revoked_name(fleet):
    run(fleet, "name\na\nb\n")
    assert run(fleet, "name\nb\nc\n") == Summary(1, 0, 1)
    assert list(index(fleet)) == ["a", "b", "c"]
    fleet.authority.revoke("a")
    with pytest.raises(InputError, match='"a" was revoked'):
        run(fleet, "name\na\n")
    with pytest.raises(InputError, match="--force"):
        run(fleet, "name\na\nb\n", reissue=True)
    assert [run(fleet, "name\na\nb\n", reissue=True, force=True).enrolled for _ in range(2)] == [2, 2]


def test_a_row_can_be_wrapped_to_its_device(fleet, age_key):
    run(fleet, f"name,groups,wrap_to\na,north;all,{age_key[1]}\nb,,\n")
    assert read_key_file(fleet.path / "keys/a.key", age_key[0]).groups == ("all", "north")
    assert b"AGE ENCRYPTED" in (fleet.path / "keys/a.key").read_bytes()


def test_a_killed_run_can_be_run_again(make_fleet, shell):
    fleet = make_fleet(capacity=1024)
    (fleet.path / "fleet.txt").write_text("\n".join(f"d{i}" for i in range(1000)))
    command = ("enroll", "--authority", "authority", "--from", "fleet.txt", "--out-dir", "keys")
    first = shell.start(*command)
    wait_for(lambda: (fleet.path / "keys/d3.key").exists(), interval=0.005)
    first.kill()
    first.wait()
    assert len(list((fleet.path / "keys").glob("*.key"))) < fleet.authority.ledger.head().dealt
    assert "interrupted run" in shell(*command).out
    assert fleet.authority.ledger.head().dealt == 1000 and len(os.listdir(fleet.path / "keys")) == 1001
    for holder in fleet.authority.holders():
        assert read_key_file(fleet.path / f"keys/{holder.name}.key").leaf == holder.leaf


def test_revoking_from_a_file_is_all_or_nothing(fleet, shell):
    run(fleet, "name\na\nb\nc\n")
    command = ("revoke", "--authority", "authority", "--from", "gone.csv", "--column", "Device")
    (fleet.path / "gone.csv").write_text("why;device\nlost;A\nlost;x\n")
    assert 'gone.csv, row 3: "x" is not enrolled' in shell(*command, status=1).err
    (fleet.path / "gone.csv").write_text("why;device\nlost;A\nlost;b\n")
    assert "would revoke 2 names" in shell(*command, "--dry-run").out
    assert fleet.authority.ledger.head().revocations == 0
    shell(*command)
    assert [holder.revoked_from for holder in fleet.authority.holders()] == [fleet.period, fleet.period, None]
