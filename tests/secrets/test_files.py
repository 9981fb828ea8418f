"""A device's files, its reload commands, its configuration, and what `status` says of them."""

import asyncio
import errno
import os
import stat
import time
from contextlib import closing

import pytest

from keytide.network.settings import load_settings
from keytide.schemas.errors import UnavailableError
from keytide.storage.database import Database
from keytide.subscriber.secret_jobs import SecretJobs
from tests.harness.secrets import block, content, counting, want


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet()
    fleet.authority.publish()
    return fleet


@pytest.fixture
def give(publisher):
    return lambda value, name="token": publisher.set(name, value, group="pumps", now=True)


def states(status):
    return [each.state for each in status.secrets]


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_the_reload_runs_only_when_the_file_changes(pump, give, publisher, tmp_path):
    command, reloads = counting(tmp_path)
    path = want(pump, reload=command)
    assert states(pump.sync()) == ["missing"] and reloads() == 0
    give(b"one")
    assert states(pump.sync()) == ["current"] and (content(path), mode_of(path), reloads()) == (b"one", 0o600, 1)
    give(b"one"), publisher.publish(), path.chmod(0o666)
    assert states(pump.status()) == ["not applied"]
    assert states(pump.sync()) == ["current"] and (mode_of(path), reloads()) == (0o600, 1)
    give(b"two"), pump.sync()
    assert (content(path), reloads()) == (b"two", 2)
    publisher.remove("token")
    assert "withdrawn" in pump.sync().secrets[0].fault and (content(path), reloads()) == (None, 3)


def test_a_reload_that_fails_is_tried_again(pump, give, tmp_path):
    command, reloads = counting(tmp_path)
    want(pump, reload=command), give(b"one"), (tmp_path / "refuse").touch()
    assert "ended with status 1" in pump.sync().secrets[0].fault and states(pump.status()) == ["not applied"]
    (tmp_path / "refuse").unlink()
    assert states(pump.sync()) == states(pump.sync()) == ["current"] and reloads() == 2


def test_a_reload_is_given_no_value(pump, give, tmp_path):
    path = want(pump, reload=f"sh -c 'env > {tmp_path}/seen; cat >> {tmp_path}/seen'")
    give(b"the very value"), pump.sync()
    seen = (tmp_path / "seen").read_text()
    assert "the very value" not in seen and f"KEYTIDE_PATH={path}\n" in seen and "KEYTIDE_SECRET=token\n" in seen


def test_a_lost_file_comes_back_with_no_network_and_no_updates(pump, give, fleet):
    path = want(pump, mode="0640", owner="nobody:0" if os.geteuid() == 0 else None)
    give(b"value"), pump.sync()
    owner = path.stat().st_uid
    path.unlink(), path.parent.rmdir(), pump.home.updates.delete("period > ?", 0), pump.use_bus(fleet.path / "gone.db")
    before = os.umask(0o077)
    try:
        with pytest.raises(UnavailableError):
            pump.sync()
    finally:
        os.umask(before)
    assert (content(path), mode_of(path), mode_of(path.parent)) == (b"value", 0o640, 0o755)
    assert path.stat().st_uid == owner != 0


def test_the_file_is_swapped_whole_and_never_open_to_others(pump, give, tmp_path, monkeypatch):
    path, elsewhere, seen, replace = want(pump), tmp_path / "elsewhere", [], os.replace
    path.parent.mkdir(), elsewhere.write_bytes(b"not ours"), path.symlink_to(elsewhere)

    def watch(new, old, **directories):
        seen.append((content(path), content(path.with_name(new)), mode_of(path.with_name(new))))
        replace(new, old, **directories)

    monkeypatch.setattr(os, "replace", watch)
    give(b"value"), pump.sync()
    assert seen == [(b"not ours", b"value", 0o600)]
    assert content(elsewhere) == b"not ours" and os.listdir(path.parent) == ["token"]


@pytest.mark.parametrize("full", ["the file's disk", "the home's disk"])
def test_a_full_disk_only_puts_it_off(pump, give, tmp_path, monkeypatch, full):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def transaction(database, begin=Database.transaction):
        if database.path.name == "received.db":
            raise UnavailableError("database or disk is full")
        return begin(database)

    command, reloads = counting(tmp_path)
    path = want(pump, reload=command)
    give(b"old"), pump.sync(), give(b"new")
    with monkeypatch.context() as patch:
        patch.setattr(
            *((os, "fsync", no_space) if full == "the file's disk" else (Database, "transaction", transaction))
        )
        fault = pump.sync().secrets[0].fault
    assert ("No space" in fault or "disk is full" in fault) and (content(path), reloads()) == (b"old", 1)
    assert os.listdir(path.parent) == ["token"]
    assert states(pump.sync()) == ["current"] and (content(path), reloads()) == (b"new", 2)


def test_parts_change_together_or_not_at_all(pump, give, tmp_path):
    command, reloads = counting(tmp_path)
    cert, key, both = (
        want(pump, part=p, path=tmp_path / (p or "both") / "pem", reload=command) for p in ("c", "k", "")
    )
    give({"c": b"cert 1", "k": b"key 1"}), pump.sync()
    assert (content(cert), content(key), content(both), reloads()) == (b"cert 1", b"key 1", b"cert 1key 1", 1)
    key.unlink(), key.mkdir(), give({"c": b"cert 2", "k": b"key 2"})
    assert states(pump.sync()) == ["not applied", "not applied", "current"] and content(cert) == b"cert 1"
    key.rmdir(), give({"c": b"cert 3"})
    assert 'no part "k"' in pump.sync().secrets[0].fault and content(cert) == b"cert 1"


def test_a_fault_in_one_parts_block_holds_back_the_other(pump, give, tmp_path):
    cert, config = want(pump, part="c", path=tmp_path / "cert"), pump.home.path / "keytide.toml"
    want(pump, part="k", path=tmp_path / "key"), give({"c": b"cert 1", "k": b"key 1"}), pump.sync()
    sound, _ = config.read_text(), give({"c": b"cert 2", "k": b"key 2"})
    for faulty in (sound + "not TOML", "nmae".join(sound.rsplit("name", 1))):
        config.write_text(faulty)
        assert states(pump.sync()) == ["not applied", "misconfigured"] and content(cert) == b"cert 1"
    config.write_text(sound + block(**{"from": "another", "part": "k"}))
    assert states(pump.sync()) == ["current", "current", "misconfigured"]


def test_two_paths_to_one_file_are_refused(pump, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path)
    want(pump, path=tmp_path / "file"), want(pump, name="other", path=tmp_path / "link/file")
    assert "another secret has that path" in pump.status().secrets[1].fault


def test_a_reload_that_has_worked_runs_once_on_a_full_home(pump, give, tmp_path, monkeypatch):
    def full(*_):
        raise UnavailableError("database or disk is full")

    command, reloads = counting(tmp_path)
    pump.sync(), want(pump, reload=command), give(b"value")
    with closing(SecretJobs(pump.keyring)) as jobs:
        with monkeypatch.context() as patch:
            patch.setattr("keytide.subscriber.home.secrets.store.SecretStore.drop", full)
            asyncio.run(jobs.do_all()), asyncio.run(jobs.do_all())
        asyncio.run(jobs.do_all())
    assert reloads() == 1 and states(pump.status()) == ["current"]


def test_root_acts_on_no_other_users_home_and_follows_no_link_of_theirs(pump, give, tmp_path, monkeypatch):
    """Where the tests are not root, they pass for it, and their own files are then another user's."""
    path = want(pump, path=tmp_path / "link/file")
    (tmp_path / "true").mkdir(), (tmp_path / "link").symlink_to("true"), give(b"one"), pump.sync(), give(b"two")
    assert content(path) == b"one"
    if os.geteuid() == 0:
        os.lchown(tmp_path / "link", 1234, 1234)
        assert "another user's link" in pump.sync().secrets[0].fault
        os.lchown(tmp_path / "link", 0, 0), os.chown(pump.home.path, 1234, 1234)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    assert "is another user's" in pump.sync().secrets[0].fault and content(path) == b"one"


def test_a_damaged_value_is_never_written(pump, give):
    path = want(pump)
    give(b"the very value"), pump.sync(), path.unlink()
    store = pump.home.path / "received.db"
    store.write_bytes(store.read_bytes().replace(b"the very value", b"the vary value"))
    assert states(pump.sync()) == ["current"] and content(path) == b"the very value"


def test_it_is_stale_when_nothing_has_been_heard_of_it(pump, give):
    def fault_in(seconds):
        jobs = SecretJobs(pump.keyring, lambda: time.time() + seconds)
        return jobs.status().secrets[0].fault, jobs.close()

    want(pump), give(b"value"), pump.sync()
    assert fault_in(3600)[0] is None and "nothing is known of it since" in fault_in(3 * 3600)[0]


FAULTS = {
    'name = "a"\nfrom = "b"\npath = "c\n': (4, "not valid TOML"),
    'name = "a"\nfrom = "b"\n': (1, "has no path"),
    'name = "a"\nform = "b"\npath = "c"\n': (3, '"form" is not a setting'),
    'name = "a"\nfrom = "b"\npath = 7\n': (4, "must be text"),
    'name = "a"\nfrom = "b"\npath = "c"\nmode = 999\n': (5, "three octal digits"),
    'name = "a"\nfrom = "b"\npath = "c"\nowner = "no one"\n': (5, "has no user"),
    'name = "a"\nfrom = "b"\npath = "c"\ngroup = "valves"\n': (5, "not in the group"),
    'name = "a"\nfrom = "b"\npath = "c"\nreload = "a && b"\n': (5, "no shell"),
    'name = "a"\nfrom = "b"\npath = "keys/0.key"\n': (4, "home's own files"),
    'name = "a\\u001b"\nfrom = "b"\npath = "c"\n': (2, "cannot hold"),
}


def test_a_fault_in_the_configuration_names_its_line_and_stops_nothing_else(pump, give):
    give(b"value")
    config = pump.home.path / "keytide.toml"
    headed = {f"[[secret]]\n{text}": outcome for text, outcome in FAULTS.items()}
    for header, line in {"[secret]\n": 1, "[[secrets]]\n": 1, "[secert]\n": 2, "": 1}.items():
        headed[f'{header}name = "a"\n'] = (line, "begins with [[secret]]")
    for text, (line, cause) in headed.items():
        config.write_text(f'{text}[relay]\ntoken = "a-long-token"\n{block(path="good")}')
        good, bad = pump.sync().secrets
        assert good.state == "current" and bad.state == "misconfigured"
        assert f"keytide.toml, line {line}: " in bad.fault and cause in bad.fault
        assert load_settings(pump.home.path).relay.token == "a-long-token"


@pytest.mark.parametrize("written", ["0640", "640", "0o640", '"640"', "0640  # for the group"])
def test_a_mode_is_octal_however_it_is_written(pump, give, written):
    text = f"{block(path='file')}mode = {written}\n"
    (pump.home.path / "keytide.toml").write_text(text.replace("\n", "\r\n"), "utf-16")
    give(b"value"), pump.sync()
    assert mode_of(pump.home.path / "file") == 0o640


def test_a_file_with_only_secrets_does_not_hide_the_users_settings(pump, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (tmp_path / "keytide").mkdir(), (tmp_path / "keytide/keytide.toml").write_text('relay.token = "a-long-token"')
    want(pump)
    assert load_settings(pump.home.path).relay.token == "a-long-token"


def test_a_configuration_that_anyone_may_change_runs_nothing(pump, give, tmp_path):
    command, reloads = counting(tmp_path)
    path = want(pump, reload=command)
    give(b"value"), (pump.home.path / "keytide.toml").chmod(0o666)
    assert "chmod o-w" in pump.sync().secrets[0].fault and (content(path), reloads()) == (None, 0)
    with closing(SecretJobs(pump.keyring)) as jobs:
        (pump.home.path / "keytide.toml").unlink()
        asyncio.run(jobs.do_all())
    assert (content(path), reloads()) == (None, 0)
