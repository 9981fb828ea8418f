"""The hosts that devices have: full and read-only disks, other users, proxies and power cuts."""

import shutil
from base64 import b64decode
from urllib.parse import unquote

import pytest

from keytide.storage.database import Database
from tests.harness.hosts import give_away, owner_and_mode, read_only, unprivileged, with_own_mounts
from tests.harness.processes import front

DECRYPT = "keytide decrypt --home home message; keytide status --home home"


@pytest.fixture
def closed(fleet):
    """A home with the current key and a message for it. Nothing has a file of it open."""
    device = fleet.enroll("a", home="home")
    fleet.authority.publish()
    device.sync()
    (fleet.path / "message").write_bytes(fleet.sender.encrypt(b"hello", to="a"))
    fleet.close()
    return fleet


def test_a_read_only_disk_is_read_and_says_why_it_is_not_written(closed, shell):
    reading = f"{DECRYPT}; keytide subscribe --home home --key 0.key --once; " + "; ".join(
        f"keytide {command} --authority authority"
        for command in ("list", "status", "audit", "watch --once", "backup -o b", "export -o e")
    )
    assert "hello" in with_own_mounts(shell, f"{read_only('home')}; {read_only('authority')}; {reading}").out
    for command in ("receive --home home --once", "subscribe --home home", "revoke --authority authority a"):
        script = f"{read_only('home')}; {read_only('authority')}; keytide {command}"
        assert "read-only file system" in with_own_mounts(shell, script, status=1).err.lower()


@pytest.mark.parametrize("lost", ["nothing", "home.db-shm"])
def test_a_read_only_home_gives_what_is_only_in_its_log(fleet, shell, lost):
    device = fleet.enroll("a", home="live")
    fleet.authority.publish()
    device.sync()
    shutil.copytree(fleet.path / "live", fleet.path / "home", ignore=shutil.ignore_patterns(lost))
    (fleet.path / "message").write_bytes(fleet.sender.encrypt(b"hello", to="a"))
    assert (fleet.path / "home/home.db-wal").stat().st_size
    assert "hello" in with_own_mounts(shell, f"{read_only('home')}; {DECRYPT}").out


def test_a_home_on_a_full_disk_is_read(closed, shell):
    (closed.path / "home").rename(closed.path / "saved")
    fill = (
        "mkdir -p home; mount -t tmpfs -o size=1m tmpfs home; cp -a saved/. home; cat /dev/zero >home/ballast || true"
    )
    assert with_own_mounts(shell, f"{fill}; {DECRYPT}; {DECRYPT}").out.count("hello") == 2
    assert "disk is full" in with_own_mounts(shell, f"{fill}; keytide receive --home home --once", status=1).err


def test_a_bus_that_may_only_be_read_is_followed_and_left_as_it_is(make_fleet, shell):
    fleet = make_fleet(ago=3)
    fleet.enroll("a", home="home")
    fleet.authority.publish()
    fleet.close()
    bus = fleet.path / "authority/bus.db"
    bus.chmod(0o444)
    assert f"period {fleet.period} " in unprivileged(shell, "subscribe", "--home", "home", "--once").out
    assert [path.name for path in bus.parent.glob("bus.db*")] == ["bus.db"]


def test_a_reader_without_locks_sees_what_is_written_later(tmp_path, monkeypatch):
    def write(value):
        writer = Database(tmp_path / "a.db", b"KTxx", "CREATE TABLE t (value)")
        writer.execute("INSERT INTO t VALUES (?)", value)
        writer.close()

    def read_and_be_overtaken(connection):
        rows = connection.execute("SELECT value FROM t").fetchall()
        if len(rows) == 2:
            write(b"x" * 9000)
        return len(rows)

    write(1)
    with monkeypatch.context() as patch:
        patch.setattr("keytide.storage.database.connect_to_write", lambda _: None)
        reader = Database(tmp_path / "a.db", b"KTxx", "")
        assert reader.query("SELECT value FROM t") == [(1,)]
    real = type(reader)._connected

    def only_reading(self, *, write):
        with monkeypatch.context() as patch:
            if self is reader:
                patch.setattr("keytide.storage.database.connect_to_write", lambda _: None)
            return real(self, write=write)

    monkeypatch.setattr(Database, "_connected", only_reading)
    write(2)
    assert reader.read(read_and_be_overtaken) == 3


@pytest.mark.parametrize(
    ("locked", "command"),
    [
        ("home", "status --home home"),
        ("home/home.db", "status --home home"),
        ("authority", "list --authority authority"),
        ("authority", "subscribe --home home --once"),
    ],
)
def test_no_permission_is_not_reported_as_no_such_thing(closed, shell, locked, command):
    (closed.path / locked).chmod(0)
    assert "permission" in unprivileged(shell, *command.split(), status=1).err.lower()
    (closed.path / locked).chmod(0o700)


def test_emptied_settings_are_not_taken_for_the_defaults(closed, shell):
    (closed.path / "authority/authority.toml").write_bytes(b"")
    assert "authority.toml: it is empty" in shell("publish", "--authority", "authority", status=1).err


@pytest.mark.parametrize("emptied", ["keys/0.key", "home.db"])
def test_a_file_that_a_power_cut_emptied_is_mended(closed, shell, emptied):
    (closed.path / "home" / emptied).write_bytes(b"")
    if emptied != "home.db":
        assert "subscribe --key" in shell("decrypt", "--home", "home", "message", status=1).err
        shell("enroll", "--authority", "authority", "b", "-o", "b.key")
        assert 'a key of "a"' in shell("subscribe", "--home", "home", "--key", "b.key", "--once", status=1).err
    shell("subscribe", "--home", "home", "--once", *(() if emptied == "home.db" else ("--key", "0.key")))
    assert shell("decrypt", "--home", "home", "message").out == "hello"


def test_a_damaged_older_key_is_left_out_with_a_word_and_loses_no_mail(fleet, shell):
    fleet.enroll("a", home="home", groups="north"), fleet.authority.publish()
    fleet.enroll("a", home="home", reissue=True)
    fleet.send(b"to the name", to="a"), fleet.send(b"to the group", group="north")
    (fleet.path / "home/keys/0.key").write_bytes(b"")
    result = shell("receive", "--home", "home", "--once")
    assert "to the name" in result.out and "older key is left out" in result.err
    shell("subscribe", "--home", "home", "--key", "0.key", "--once")
    assert "to the group" in shell("receive", "--home", "home", "--once").out


def test_what_root_does_in_a_service_users_home_stays_that_users(closed, shell):
    home = closed.path / "home"
    give_away(home, *home.rglob("*"))
    shell("enroll", "--authority", "authority", "a", "--reissue", "-o", "new.key")
    shell("subscribe", "--home", "home", "--key", "new.key", "--once"), shell("receive", "--home", "home", "--once")
    shell.start("subscribe", "--home", "home").expect("following")
    assert {owner_and_mode(path)[:2] for path in home.rglob("*")} == {owner_and_mode(home)[:2]}


@pytest.mark.parametrize("password", ["made-up-pw", "made/up@pw#", "made%40up"])
def test_a_relays_password_is_sent_and_never_shown(closed, shell, password):
    seen = []

    with front(lambda request: seen.append(request.headers["Authorization"]) or (500, b"")) as address:
        url = address.replace("//", f"//unit:{password}@")
        daemon = shell.start("subscribe", "--home", "home", "--bus", url)
        daemon.expect("answered 500")
    commands = ["subscribe --once", "status", "status --json", "receive --once", f"subscribe --bus {url[7:]}"]
    said = [shell(*command.split(), "--home", "home", status=None) for command in commands]
    said.append(shell("init", "new", "--bus", url, status=1))
    assert "made" not in daemon.log + "".join(result.out + result.err for result in said)
    assert b64decode(seen[0].split()[1]).decode() == f"unit:{unquote(password)}"


def test_the_plugin_passes_over_a_home_that_is_absent(closed, shell, age_key):
    shutil.copytree(closed.path / "home", closed.path / "gone")
    for home in ("gone", "home"):
        (closed.path / f"{home}.id").write_text(shell("identity", "--home", home).out)
    shutil.rmtree(closed.path / "gone")
    file = shell("encrypt", "--params", closed.params, "--to", "a", "-r", age_key[1], input=b"hello").stdout
    for other in ("home.id", age_key[0]):
        assert shell.program("age", "-d", "-i", "gone.id", "-i", other, input=file).out == "hello"
    assert "is not a home" in shell.program("age", "-d", "-i", "gone.id", input=file, status=1).err
