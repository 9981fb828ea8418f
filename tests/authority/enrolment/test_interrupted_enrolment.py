"""Any enrolment can fail or be killed at any step. The same command then finishes it."""

import itertools
import os
import time

import pytest

from keytide.authority import Operator
from keytide.authority.enrolment.bulk import enroll_all
from keytide.authority.enrolment.name_list import NameList, Row
from keytide.authority.service.commands import answer_commands
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.errors import InputError, UnavailableError
from keytide.storage import outputs
from keytide.subscriber.home.key_files import read_key_file


def failing_at(step, fleet, work):
    """The error of a run whose n-th durable step fails, or None if it has fewer."""
    steps, authority = itertools.count(), fleet.authority

    def guarded(real):
        def run(*arguments):
            if next(steps) == step:
                raise UnavailableError("planted")
            return real(*arguments)

        return run

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("keytide.scheme.cores.core_count", lambda: 1)
        places = [(authority.ledger.registry, "commit"), (authority.ledger.registry, "mark"), (fleet.bus, "append")]
        for owner, name in (*places, (outputs._Staged, "replace"), (outputs._Staged, "place_new")):
            patch.setattr(owner, name, guarded(getattr(owner, name)))
        try:
            work()
        except UnavailableError as error:
            return str(error)
    return None


def enroll_list(fleet, names, **options):
    rows = [Row(number, name) for number, name in enumerate(names, 1)]
    return enroll_all(fleet.authority, NameList("list", rows, []), fleet.path / "keys", **options)


def live_leaves(fleet):
    return {key.name: key.leaf for key in fleet.authority.all_keys() if key.revoked_from is None}


@pytest.mark.parametrize("reissue", [False, True])
def test_one_name(fleet, reissue):
    for step in itertools.count():
        name, path = f"n{step}", fleet.path / f"n{step}.key"
        if reissue:
            fleet.authority.enroll(name, path)
        dealt = fleet.authority.ledger.head().dealt

        def work(name=name, path=path):
            return fleet.authority.enroll(name, path, reissue=reissue, force=reissue)

        if not (error := failing_at(step, fleet, work)):
            break
        assert ("is enrolled on leaf" in error) == (fleet.authority.ledger.head().dealt > dealt)
        fleet.enroll(f"other {step}")
        assert (work().replaced_from is not None) == reissue
        assert read_key_file(path).leaf == live_leaves(fleet)[name]
        if "the same command" in error:
            assert fleet.authority.ledger.head().dealt == dealt + 2
    assert step >= 5 and not list(fleet.path.glob(".unfinished*"))


@pytest.mark.parametrize("reissue", [False, True])
def test_a_list_with_another_run_in_between(make_fleet, reissue):
    fleet = make_fleet(capacity=256)
    for step in itertools.count():
        names = [f"{letter}{step}" for letter in "ab"]
        if reissue:
            enroll_list(fleet, names)
        dealt = fleet.authority.ledger.head().dealt

        def work(names=names):
            return enroll_list(fleet, names, reissue=reissue, force=reissue)

        if not (error := failing_at(step, fleet, work)):
            break
        issued = fleet.authority.ledger.head().dealt - dealt
        assert f"enrolled {issued} of 2 names and revoked {issued * reissue} key" in error
        enroll_list(fleet, [f"other{step}"])
        work()
        assert all(read_key_file(fleet.path / f"keys/{name}.key").leaf == live_leaves(fleet)[name] for name in names)
        assert reissue or fleet.authority.ledger.head().dealt == dealt + 3
    assert step >= 7 and not list((fleet.path / "keys").glob(".unfinished*"))


@pytest.mark.parametrize("interrupted", [{}, {"reissue": True}])
@pytest.mark.parametrize("stolen", ["a", "ab"])
def test_a_reissue_never_hands_back_a_key_that_an_interrupted_run_wrote(fleet, interrupted, stolen):
    path = fleet.path / "keys/a.key"
    assert failing_at(5, fleet, lambda: enroll_list(fleet, "ab", **interrupted)) and path.exists()
    old = read_key_file(path)
    path.unlink()
    assert enroll_list(fleet, stolen, reissue=True, force=True).revoked >= 1
    assert read_key_file(path).leaf == live_leaves(fleet)["a"] != old.leaf


def test_finishing_does_not_bring_back_a_key_that_was_revoked_in_between(fleet):
    assert failing_at(4, fleet, lambda: enroll_list(fleet, "ab"))
    fleet.authority.revoke("b")
    summary = enroll_list(fleet, "ab")
    assert (summary.resumed, summary.skipped) == (1, 1) and '"b"' in summary.notes[0]
    assert sorted(os.listdir(fleet.path / "keys")) == ["a.key", "index.csv"]


@pytest.mark.parametrize("revoked_in_between", [False, True])
def test_a_remote_enrolment_that_timed_out(make_fleet, age_key, revoked_in_between):
    fleet, key = make_fleet(clock=time.time), SigningKey.generate()
    fleet.authority.add_operator("ops", key.public)

    def answer():
        answer_commands(fleet.authority, fleet.records(fleet.topics.commands))

    with Operator(fleet.params, fleet.bus_url, key, timeout=0.1) as operator:

        def enroll():
            return operator.enroll("a", fleet.path / "a.key", wrap_to=age_key[1])

        with pytest.raises(UnavailableError, match=r"may be enrolled.*same command"):
            enroll()
        answer()
        if revoked_in_between:
            fleet.authority.revoke("a")
            with pytest.raises(UnavailableError):
                enroll()
            answer()
        assert enroll().leaf == read_key_file(fleet.path / "a.key", age_key[0]).leaf == live_leaves(fleet)["a"]
    assert fleet.authority.ledger.head().dealt == 1 + revoked_in_between


def interrupted_reissue(fleet):
    """`a` has its new file. The new key of `b` is noted as written, but its file is still the old one."""
    enroll_list(fleet, "ab")
    assert failing_at(6, fleet, lambda: enroll_list(fleet, "ab", reissue=True, force=True))
    assert [read_key_file(fleet.path / f"keys/{name}.key").leaf == live_leaves(fleet)[name] for name in "ab"] == [1, 0]


def test_no_other_run_passes_over_a_file_that_an_interrupted_reissue_left_revoked(fleet):
    interrupted_reissue(fleet)
    with pytest.raises(InputError, match='file of "b"; run that command again'):
        enroll_list(fleet, "ab", skip_enrolled=True, force=True)


@pytest.mark.parametrize(("hours", "revoked"), [(1, 1), (48, 2)])
def test_an_interrupted_reissue_is_the_same_run_only_for_a_day(fleet, hours, revoked):
    interrupted_reissue(fleet)
    (fleet.path / "keys/.keytide-0.tmp").write_text("a key")
    fleet.clock.now += hours * 3600
    assert enroll_list(fleet, "ab", reissue=True, force=True).revoked == revoked
    assert sorted(os.listdir(fleet.path / "keys")) == ["a.key", "b.key", "index.csv"]
