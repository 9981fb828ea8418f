"""Publishers on the fleet's clock, devices with a `[[secret]]`, and records as the owner of a key can make them."""

import json
import os
from dataclasses import replace
from pathlib import Path

from keytide.schemas.names import Recipient
from keytide.schemas.secrets.contents import Contents
from keytide.schemas.secrets.place import Place
from keytide.schemas.secrets.record import KEY_LABEL, EncryptedValue, SecretRecord, Version
from keytide.scheme.derive import derive, identity_scalar
from keytide.subscriber import Publisher
from tests.harness.proofs import Dated

PUMPS = Recipient("pumps", is_group=True)


def publisher_of(fleet, device):
    fleet.opened.append(Publisher(device.keyring, clock=fleet.clock))
    return fleet.opened[-1]


def block(**settings):
    """Of the secret `token`, from `controller` to the group `pumps`, unless it says otherwise."""
    settings = {"name": "token", "from": "controller", "group": "pumps"} | settings
    return "[[secret]]\n" + "".join(f"{key} = {json.dumps(str(value))}\n" for key, value in settings.items() if value)


def want(device, **settings):
    """Adds a secret to the home's configuration, and gives the path of its file."""
    home = Path(device.home.path)
    settings.setdefault("path", home.with_name(f"{home.name}-run") / settings.get("name", "token"))
    with open(home / "keytide.toml", "a") as file:
        file.write(block(**settings))
    return Path(settings["path"])


def counting(directory, name="reloads"):
    """A reload command, and what gives the number of its runs. It fails while the file `refuse` is there."""
    log = directory / name
    command = f"sh -c 'echo >> {log}; test ! -e {directory}/refuse'"
    return command, lambda: len(log.read_bytes()) if log.exists() else 0


def content(path):
    return path.read_bytes() if path.exists() else None


def place_of(fleet, name="token", publisher="controller", recipient=PUMPS):
    return Place.of(fleet.parameters.id, publisher, recipient, name)


def made_by(device, place, period, value, *, counter=0, takes_effect=None, serial=0, slot=None):
    """A record whose proof and version are of that period, whatever the time is."""
    prover = Dated(device, period, slot=slot).prover()
    kem = device.keyring.kems.of(device.home.lineage.with_fingerprint(prover.blank.fingerprint).parameters)
    identity, start = identity_scalar(place.recipient.name, group=place.recipient.is_group), takes_effect or period
    capsule, key = kem.encapsulate(identity, start, os.urandom(32))
    blank = EncryptedValue(Version(period, counter, os.urandom(8)), start, capsule, b"")
    encrypted = blank.holding(Contents.of(value), derive(KEY_LABEL, 32, key), place.tag)
    return SecretRecord.signed(place, serial, [encrypted], prover).encode()


def outdoing(data):
    """The record with a higher version, and a proof that no longer holds."""
    record = SecretRecord.decode(data)
    last = record.values[-1]
    forged = last._replace(version=last.version._replace(counter=last.version.counter + 1000))
    return replace(record, rows=(*record.values[:-1], forged)).encode()


def put_on_the_bus(fleet, *records):
    fleet.bus.append(fleet.topics.secrets, [(0, record) for record in records])


def on_the_bus(fleet):
    return fleet.records(fleet.topics.secrets)
