"""Secrets beside each release's programs, and from docs/format.md alone."""

import os
import re
import sys

import pytest

from keytide.bus.bundle import export_updates
from keytide.relay.secrets.export import BundleSecrets
from keytide.schemas.codec import armor
from tests.format import from_the_manual as manual
from tests.harness.secrets import content, publisher_of, put_on_the_bus, want
from tests.harness.servers import ROOT


@pytest.mark.parametrize("release", [1, 2])
def test_a_release_takes_the_updates_of_a_bundle_that_has_secrets(fleet, shell, release):
    def old(*arguments, **options):
        return shell.program(ROOT / f"build/format-{release}/bin/keytide", *arguments, **options)

    pump, bundle = fleet.enroll("pump-1", groups=["pumps"]), fleet.path / "bundle"
    fleet.authority.publish()
    publisher_of(fleet, fleet.enroll("controller")).set("token", b"value", group="pumps", now=True)
    export_updates(fleet.lineage, fleet.bus_url, bundle, secrets=BundleSecrets)
    old("import", "--home", "old", "--key", fleet.path / "0.key", bundle)
    assert old("decrypt", "--home", "old", input=fleet.sender.encrypt(b"x", to="pump-1")).out == "x"
    path = want(pump)
    pump.import_updates(bundle)
    assert content(path) == b"value"


@pytest.mark.parametrize(("release", "options"), [(1, ()), (2, ("--relay",))])
def test_a_releases_wifi_example_still_runs(shell, release, options):
    commit = re.search(rf"^FORMAT_{release} := (\w+)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    example = shell.program("git", "-C", ROOT, "show", f"{commit}:examples/wifi_secret.py").stdout
    (shell.directory / "wifi_secret.py").write_bytes(example)
    lines = shell.program(sys.executable, "wifi_secret.py", *options).out.splitlines()
    reached = [line.partition("reached ")[2] for line in lines if "reached" in line]
    assert (reached[0], reached[-1]) == ("camera-1, camera-2, camera-3", "camera-1, camera-3")


def test_a_device_takes_a_record_that_is_made_from_the_page_alone(make_fleet):
    fleet = make_fleet(ago=2, partitions=1)
    fleet.enroll("controller"), fleet.authority.publish()
    pump, (chunk,) = fleet.enroll("pump-1", groups=["pumps"]), fleet.records(fleet.topics.updates)
    key, parts = armor.unwrap((fleet.path / "0.key").read_bytes()), [["cert", b"public"], ["key", b"private\0"]]
    put_on_the_bus(fleet, manual.secret(key, chunk, "pumps", "token", parts, os.urandom(32), os.urandom(32)))
    path, set_in = want(pump, part="key"), fleet.period
    assert pump.sync().secrets[0].pending_period == set_in + 1 and content(path) is None
    fleet.next_period()
    assert pump.sync().secrets[0].version.startswith(f"{set_in}.7.") and content(path) == b"private\0"
