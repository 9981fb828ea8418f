import io
import json
import sqlite3
from contextlib import closing

import pytest
from redis import Redis

from keytide.authority import Authority, Unlock
from keytide.authority.restoring import restore
from keytide.authority.service.commands import answer_commands
from keytide.authority.service.status import read_status
from keytide.schemas.age.plugin_strings import PluginIdentity, PluginRecipient
from keytide.schemas.authority.commands import Receipt, RevocationEvent
from keytide.schemas.authority.journal import JournalPage
from keytide.schemas.chunk import Chunk
from keytide.schemas.codec import armor
from keytide.schemas.errors import VersionError
from keytide.schemas.parameters import Parameters
from keytide.sender import Sender, SigningKey
from keytide.subscriber import Subscriber
from tests.format.frozen import FIRST, thaw
from tests.harness.fleet import Clock, collect


@pytest.fixture
def v1(tmp_path):
    return thaw(tmp_path)


@pytest.fixture(params=["sqlite", "redis", "backup"])
def authority(request, v1):
    directory = v1 / "authority"
    if request.param == "redis":
        url = request.getfixturevalue("redis").url
        with Redis.from_url(url) as client:
            for key, stored in json.loads((v1 / "redis.json").read_text()).items():
                if "string" in stored:
                    client.set(key, bytes.fromhex(stored["string"]))
                elif "hash" in stored:
                    client.hset(key, mapping={bytes.fromhex(k): bytes.fromhex(v) for k, v in stored["hash"].items()})
                else:
                    client.zadd(key, stored["zset"])
        (directory / "authority.toml").write_text(f'version = 1\nregistry = "{url}"\n')
    elif request.param == "backup":
        restore(v1 / "backup.bin", directory := v1 / "restored", bus=v1 / "authority/bus.db")
    with Authority.open(directory, clock=Clock((FIRST + 2) * 3600)) as authority:
        yield authority


def test_an_authority_opens_whole_and_carries_on(authority, v1):
    holders = [(holder.name, holder.groups, holder.leaf, holder.revoked_from) for holder in authority.holders()]
    assert holders == [("pump-7", ("north",), 0, None), ("stolen", (), 4, FIRST + 1)]
    assert [operator.label for operator in authority.operators()] == ["ops"] and len(list(authority.audit())) == 9
    answer_commands(authority, [(v1 / "command.bin").read_bytes()])
    assert read_status(authority.ledger).commands["repeated"] == 1
    assert authority.enroll("new", v1 / "new.key").holder.leaf == 1
    authority.publish(), authority.publish(FIRST + 1)
    bus, topic = authority.bus_copy.bus, authority.bus_copy.topics.updates
    assert [record.value for record in bus.scan(topic, 1, bus.bounds(topic, 1))][-1] == (v1 / "chunk.bin").read_bytes()
    with Subscriber.open(v1 / "home") as subscriber:
        subscriber.use_bus(authority.bus_address)
        assert [message.plaintext for message in collect(subscriber.receive(once=True))] == [b"held"]


@pytest.mark.parametrize("name", ["message.bin", "message-signed.bin", "file.age", "file-armored.age"])
def test_a_home_opens_messages_and_files(v1, name):
    plaintext = io.BytesIO()
    with Subscriber.open(v1 / "home") as subscriber:
        opened = subscriber.decrypt_file(io.BytesIO((v1 / name).read_bytes()), plaintext)
    assert plaintext.getvalue() == b"version 1"
    assert opened.signer == (SigningKey.load(v1 / "signing.key").public if "signed" in name else None)


def test_key_files_take_a_bundle_and_open_new_messages(v1):
    message = Sender.load(v1 / "authority/params.pub").encrypt(b"new", to="stolen", period=FIRST)
    with Subscriber.create(v1 / "new", v1 / "stolen.key.age", identity=v1 / "age-identity.txt") as subscriber:
        assert subscriber.import_updates(v1 / "bundle.bin").revoked_from == FIRST + 1
        assert subscriber.decrypt(message) == b"new"


def test_records_strings_and_a_locked_master_key(v1):
    parameters = Parameters.load(v1 / "authority/params.pub")

    def read(cls):
        return cls.verify((v1 / f"{cls.KIND}.bin").read_bytes(), parameters)

    assert read(Chunk).period == read(Receipt).effective_period == read(RevocationEvent).effective_period == FIRST + 1
    assert read(JournalPage).last == 9
    assert PluginRecipient.parse((v1 / "recipient.txt").read_text()).parameters == parameters.encode()
    assert PluginIdentity.parse((v1 / "identity.txt").read_text()).home == b"/srv/keytide/home"
    clear = Unlock().load((v1 / "authority/master.key").read_bytes())[0]
    assert Unlock("version 1").load((v1 / "master-locked.txt").read_bytes())[0] == clear


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("authority/params.pub", ("encrypt", "--to", "a", "--params", "authority/params.pub")),
        ("authority/master.key", ("publish", "--authority", "authority")),
        ("authority/authority.toml", ("list", "--authority", "authority")),
        ("authority/registry.db", ("list", "--authority", "authority")),
        ("authority/bus.db", ("publish", "--authority", "authority")),
        ("home/home.db", ("status", "--home", "home")),
        ("pump-7.key", ("import", "bundle.bin", "--home", "new", "--key", "pump-7.key")),
        ("bundle.bin", ("import", "bundle.bin", "--home", "home")),
        ("backup.bin", ("restore", "backup.bin", "new")),
        ("message.bin", ("decrypt", "--home", "home", "message.bin")),
        ("file.age", ("decrypt", "--home", "home", "file.age")),
        ("chunk.bin", ("inspect", "chunk.bin")),
    ],
)
def test_a_newer_version_says_to_upgrade(v1, shell, file, command):
    path, data, shell.directory = v1 / file, (v1 / file).read_bytes(), v1

    def bump(record):
        return record.replace(b"\x01", b"\x03", 1)

    if path.suffix == ".db":
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("PRAGMA user_version = 2")
    elif path.suffix in (".pub", ".key"):
        path.write_bytes(armor.wrap("key", bump(armor.unwrap(data))))
    elif path.suffix == ".bin":
        start = 4 if file.startswith("b") else 0
        path.write_bytes(data[:start] + bump(data[start:]))
    else:
        path.write_bytes(data.replace(b"1\n", b"2\n", 1))
    assert "upgrade Keytide" in shell(*command, status=1).err


def test_a_newer_redis_registry_says_to_upgrade(make_fleet, redis):
    fleet = make_fleet(registry=redis.url)
    with Redis.from_url(redis.url) as client:
        key = f"keytide:{{{fleet.parameters.id}}}:head"
        client.set(key, client.get(key).replace(b"\x01", b"\x04", 1))
    with pytest.raises(VersionError):
        fleet.authority.publish()
