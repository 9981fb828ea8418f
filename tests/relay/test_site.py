"""Updates as a tree of files: from a relay, behind nginx, and on static hosts with all their habits."""

import asyncio
import gzip
import itertools
import json
import time

import pytest
from click.testing import CliRunner

from keytide.cli.relay import bundles
from keytide.relay import export_site
from keytide.schemas import site
from keytide.schemas.errors import UnavailableError
from tests.harness.nginx import caching_nginx, static_nginx
from tests.harness.processes import front, http_get, wait_for
from tests.harness.relays import served, start_relay

PAGE = b"<!doctype html><title>Not found</title>" + b" " * 50_000


def export(shell, *options, **checks):
    return shell("export", "--authority", "authority", "--site", "www/keys", *options, **checks)


def head_of(shell):
    return site.Head.decode((shell.directory / "www/keys/head.json").read_bytes())


def files_of(shell):
    root = shell.directory / "www/keys"
    return {f"/{path.relative_to(root)}": path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_a_site_is_the_relays_tree_and_a_device_follows_it_under_any_prefix(make_fleet, shell, bus_url):
    fleet = make_fleet(bus=bus_url, ago=3)
    live, lost = fleet.enroll("a"), fleet.enroll("b")
    fleet.next_period(2), fleet.authority.revoke("b"), fleet.next_period()
    export(shell), export(shell)
    relay, files = start_relay(shell, fleet), files_of(shell)
    assert len(files) == 2 + 4 * 4
    for path, data in files.items():
        status, headers, body = http_get(relay.url + path)
        lasts = "public, max-age=31536000, immutable" if "updates" in path else "public, max-age=1"
        assert (status, body, headers["Cache-Control"]) == (200, data, lasts)
    early = http_get(f"{relay.url}/{site.index_path(fleet.parameters.id, fleet.period + 1, 0)}")
    assert (early[0], early[1]["Cache-Control"]) == (404, "no-store")
    with static_nginx(shell, shell.directory / "www") as url:
        shell("subscribe", "--home", live.home.path, "--bus", f"{url}/keys/", "--once")
        shell("subscribe", "--home", lost.home.path, "--bus", f"{url}/keys", "--once", status=4)
        assert len(live.home.periods()) == 4 and fleet.reads(live) and lost.status().revoked_from == fleet.period
        assert "only serves updates" in shell("receive", "--home", live.home.path, "--once", status=1).err


def test_a_followed_site_stays_current_is_pruned_and_never_offers_what_it_lacks(make_fleet, shell):
    fleet = make_fleet(ago=8)
    fleet.authority.publish()
    writer = shell.start("export", "--authority", "authority", "--site", "www/keys", "--since", "-2h", "--follow")
    wait_for((shell.directory / "www/keys/head.json").exists)
    assert "another `keytide export`" in export(shell, status=1).err

    def offers_the_newest():
        offered = [period for run in head_of(shell).periods[fleet.parameters.id] for period in run]
        newest = shell.directory / "www/keys" / site.chunk_path(fleet.parameters.id, fleet.period, 32)
        assert fleet.period not in offered or newest.exists()
        return fleet.period in offered

    for _ in range(8):
        fleet.next_period()
        wait_for(offers_the_newest, interval=0.002)
    kept = [str(period) for period in range(fleet.period - 2, fleet.period + 1)]
    folder = shell.directory / "www/keys/updates" / fleet.parameters.id
    wait_for(lambda: sorted(path.name for path in folder.iterdir()) == kept)
    assert writer.stop() == 0


def test_a_site_is_not_written_among_keys_or_over_anothers(make_fleet, shell):
    fleet, other = make_fleet(), make_fleet()
    fleet.authority.publish(), other.authority.publish()
    assert "private keys" in shell("export", "--authority", "authority", "--site", "authority", status=1).err
    export(shell)
    refused = shell("export", "--authority", other.authority.directory, "--site", "www/keys", status=1)
    assert "another authority" in refused.err


def test_a_start_in_the_future_is_named_as_the_cause(fleet, shell):
    fleet.authority.publish()
    command = ("export", "--authority", "authority", "--site", "www", "--since")
    assert "--since is in the future" in shell(*command, "+1d", status=2).err
    assert not (fleet.path / "www").exists()
    assert "no update to export from period" in shell(*command, "2099-01-01T00:00Z", status=1).err


def test_a_sites_directory_is_not_taken_for_an_embedded_bus(fleet, shell):
    device = fleet.enroll("a")
    fleet.authority.publish()
    export(shell)
    refused = shell("subscribe", "--home", device.home.path, "--bus", "www/keys", "--once", status=1)
    assert "is a directory" in refused.err and "web server" in refused.err


@pytest.mark.parametrize("habit", ["403", "page", "redirect", "gzip", "busy", "stale"])
def test_a_device_copes_with_a_hosts_habits(make_fleet, shell, habit):
    fleet = make_fleet(ago=2)
    device, asked, turns = fleet.enroll("a"), [], itertools.count()
    fleet.next_period(), export(shell)
    old = files_of(shell)
    fleet.next_period(), export(shell)
    files, late = files_of(shell), {site.chunk_path(fleet.parameters.id, fleet.period, 0)}

    def answer(request):
        path, turn = request.path.removeprefix("/moved"), next(turns)
        asked.append((path, time.monotonic()))
        if habit == "redirect" and path == request.path:
            return 302, b"", {"Location": f"/moved{path}"}
        if habit == "busy" and turn == 0:
            return 429, b"", {"Retry-After": "1"}
        if habit == "stale" and turn in (0, 4, 5):
            return (200, old[path]) if path in old else (404, b"")
        if habit in ("403", "page") and path[1:] in late:  # The head was copied before this file.
            late.clear()
            return (403, b"<Error/>") if habit == "403" else (200, PAGE)
        return (
            (200, gzip.compress(files[path]), {"Content-Encoding": "gzip"}) if habit == "gzip" else (200, files[path])
        )

    with front(answer) as url:
        daemon = shell.start("subscribe", "--home", device.home.path, "--bus", url)
        wait_for(lambda: len(device.home.periods()) == 3)
        assert daemon.stop() == 0
    assert device.status().revoked_from is None and not [path for path, _ in asked if "/v1/" in path]
    assert habit != "busy" or asked[1][1] - asked[0][1] >= 1


def test_a_lying_head_or_index_only_withholds(make_fleet, shell):
    fleet = make_fleet(ago=1)
    device = fleet.enroll("a")
    fleet.next_period(), export(shell)
    files = files_of(shell)
    head = json.loads(files["/head.json"]) | {"periods": {fleet.parameters.id: [[0, 10**11]]}}
    others_chunk = files["/" + site.chunk_path(fleet.parameters.id, fleet.period, 32)]

    def answer(request):
        if request.path == "/head.json":
            return 200, json.dumps(head).encode()
        return 200, site.encode_index([0]) if request.path.endswith(".json") else others_chunk

    with front(answer) as url, pytest.raises(UnavailableError, match="no valid chunk"):
        device.use_bus(url)
        device.sync()
    assert (device.status().periods, device.status().revoked_from) == ([], None)


def test_behind_nginx_a_fleet_costs_the_relay_one_request_for_each_file(fleet, shell, monkeypatch):
    devices = [fleet.enroll(f"d{i}") for i in range(6)]
    fleet.authority.publish()
    relay = start_relay(shell, fleet, "--accept-messages", "--proxies", 1)
    with caching_nginx(shell, relay.url) as (url, authority_file):
        assert "certificate" in shell("subscribe", "--home", "home-1", "--bus", url, "--once", status=1).err
        monkeypatch.setenv("KEYTIDE_RELAY_CA_FILE", str(authority_file))
        for device in devices:
            device.use_bus(url)
            assert fleet.reads(device)
        assert served(relay, "chunk") == served(relay, "index") == 2
        shell("send", "--params", fleet.params, "--bus", url, "--to", "d0", input=b"x" * 900_000)
        shell("receive", "--home", devices[0].home.path, "--once", "--out-dir", "mail")
    assert [path.read_bytes() for path in (shell.directory / "mail").iterdir()] == [b"x" * 900_000]


def test_a_period_that_an_offset_passes_during_the_export_is_not_called_missing(make_fleet, tmp_path, monkeypatch):
    fleet, real_time = make_fleet(ago=5), time.time
    fleet.authority.publish(), fleet.next_period(5)

    async def a_period_later(*arguments, **options):
        monkeypatch.setattr(time, "time", lambda: real_time() + fleet.length)
        await asyncio.to_thread(fleet.next_period)
        return await export_site(*arguments, **options)

    monkeypatch.setattr("keytide.relay.export_site", a_period_later)
    command = ["--authority", str(fleet.authority.directory), "--site", str(tmp_path / "www"), "--since", "-2h"]
    said = CliRunner().invoke(bundles.export, command, catch_exceptions=False).output
    assert "exported 3 periods" in said and "warning" not in said
