"""A name with several devices."""

import pytest

from keytide.authority.enrolment.bulk import enroll_all
from keytide.authority.enrolment.key_index import key_file_name, read_index
from keytide.authority.enrolment.name_list import read_name_list
from keytide.authority.service.status import Census, take_census
from keytide.schemas.errors import InputError, RefusedError
from keytide.subscriber import Subscriber
from tests.harness.fleet import inbox
from tests.harness.tickets import DatedOperator, live


@pytest.fixture
def fleet(make_fleet):
    return make_fleet(ago=9)


def test_each_gets_the_names_mail_and_one_is_revoked_reissued_or_expired_alone(make_fleet, registry_url):
    fleet = make_fleet(ago=9, registry=registry_url)
    devices = [fleet.enroll("a", device=label) for label in (None, "Lost", "renewed", "lent")]
    neighbour = fleet.enroll("a b")
    fleet.authority.publish(), fleet.send(b"mail", to="a")
    assert [len(inbox(each)) for each in (*devices, neighbour)] == [1, 1, 1, 1, 0]
    assert take_census(fleet.authority.ledger) == Census(names=2, devices=5, unwrapped=5)
    fleet.authority.revoke("a", device=" LOST"), fleet.authority.revoke("a", device="lent", at="+2h")
    devices.append(fleet.enroll("a", device="renewed", reissue=True))
    fleet.next_period()
    assert [fleet.reads(each) for each in devices] == [True, False, False, True, True]
    fleet.next_period()
    assert [fleet.reads(each) for each in devices] == [True, False, False, False, True]
    fleet.authority.revoke("a"), fleet.next_period()
    assert not any(map(fleet.reads, devices)) and fleet.reads(neighbour)


def test_revoking_the_name_brings_each_expiry_forward(fleet):
    fleet.enroll("a", device="x"), fleet.enroll("a", device="y"), fleet.authority.revoke("a", at="+9h")
    fleet.authority.publish(), fleet.next_period(4), fleet.enroll("a", device="z")
    assert [each.revoked_from for each in fleet.authority.revoke("a").holders] == [fleet.period + 1] * 3


def test_a_refusal_says_how_to_name_the_device(fleet):
    fleet.enroll("a"), fleet.enroll("b", device="phone")
    for name, options, cause in (
        ("a", {}, "--reissue .* --device"),
        ("a", {"device": "default"}, "--reissue"),
        ("b", {}, "--device"),
        ("b", {"device": "PHONE"}, "--reissue"),
        ("b", {"reissue": True}, "say with --device"),
    ):
        with pytest.raises(RefusedError, match=cause):
            fleet.enroll(name, **options)
    with pytest.raises(RefusedError, match="no device with that label"):
        fleet.authority.revoke(["b", "a"], device="phone")
    for label in ("", "x" * 65, "a\0b"):
        with pytest.raises(InputError, match="label"):
            fleet.authority.revoke("a", device=label)
    assert live(fleet) == ["a", "b (device phone)"]


def test_a_new_device_can_keep_the_names_groups(fleet):
    fleet.enroll("a", groups="north"), fleet.enroll("a", device="x"), fleet.enroll("a", device="y", keep_groups=True)
    assert [each.groups for each in fleet.authority.holders()] == [("north",), (), ("north",)]


def test_an_operator_does_the_same_by_command(fleet):
    operator = DatedOperator(fleet)
    assert [operator.enroll("a", label) for label in ("x", "Y", "y", None)] == [None, None, "enrolled", "enrolled"]
    assert [operator.enroll("a", label, reissue=True) for label in (None, "x")] == ["which-device", None]
    assert [operator.revoke("a", label) for label in ("z", "", "y")] == ["unknown-device"] * 2 + [None]
    assert [operator.enroll("a", ""), operator.revoke("a", "")] == [None, None]  # The default device.
    assert live(fleet) == ["a (device x)"] and operator.revoke("a") is None and not live(fleet)


def enrol_list(fleet, *rows, **choices):
    path = fleet.path / "list.csv"
    path.write_text("\n".join(["Name,Device label", *rows]))
    return enroll_all(fleet.authority, read_name_list(path), fleet.path / "keys", **choices)


def test_a_list_gives_each_device_its_own_file_in_any_order_and_only_once(fleet):
    rows = ("a,Phone", "a,", "a,007", "b,default", "c,phone")
    assert [enrol_list(fleet, *rows).enrolled for _ in range(2)] == [5, 0]
    assert live(fleet) == ["a", "a (device 007)", "a (device phone)", "b", "c (device phone)"]
    ids = read_index(fleet.path / "keys")
    assert sorted(ids) == [each.id for each in fleet.authority.holders()]
    for holder in fleet.authority.holders():
        with Subscriber.create(fleet.path / f"{holder.leaf}", fleet.path / "keys" / key_file_name(holder.id)) as device:
            assert device.home.current.slot == holder.leaf
    enrol_list(fleet, "a,phone", reissue=True, force=True)
    assert [key.title for key in fleet.authority.all_keys() if key.revoked_from] == ["a (device phone)"]


def test_a_list_neither_revives_a_name_nor_guesses_a_device(fleet):
    fleet.enroll("gone"), fleet.authority.revoke("gone"), fleet.enroll("a", device="phone")
    for rows, cause in (
        (["gone,phone"], "revoked"),
        (["a,"], "only devices with labels"),
        (["b,", "b,default"], "also in row 2"),
        ([f"b,{number}" for number in range(65)], "row 66.*64"),
    ):
        with pytest.raises(InputError, match=cause):
            enrol_list(fleet, *rows)
    assert enrol_list(fleet, "gone,phone", "a,", skip_revoked=True, skip_enrolled=True).enrolled == 0
    assert live(fleet) == ["a (device phone)"]
