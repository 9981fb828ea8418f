"""Opens the bus that an address names. Kafka's client is loaded only if it is used."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from keytide.bus.address import is_kafka, is_relay, normalize
from keytide.bus.base import Bus, Log, ProveMembership
from keytide.bus.embedded import EmbeddedBus
from keytide.bus.rotation.feed import BusFeed, RotationFeed
from keytide.reporting.errors import InputError
from keytide.reporting.text import redacted
from keytide.schemas.parameters import Parameters
from keytide.schemas.topics import Lane, Topics

if TYPE_CHECKING:
    from keytide.bus.desk import Desk
    from keytide.bus.secrets import SecretHost


def open_bus(url: str | os.PathLike[str], directory: Path | None = None) -> Bus:
    """Connects on first use. `directory` is an authority or a home, which may hold `keytide.toml`."""
    url = normalize(url)
    if is_relay(url):
        raise InputError(
            f"{redacted(url)} is a relay, which serves only updates and mail; this needs Kafka or an embedded bus"
        )
    if is_kafka(url):
        from keytide.bus.kafka.bus import KafkaBus
        from keytide.network.settings import load_settings

        return KafkaBus(url, load_settings(directory).kafka)
    return EmbeddedBus(Path(url))


def open_mail(
    url: str | os.PathLike[str],
    parameters: Parameters,
    directory: Path | None = None,
    clock: Callable[[], float] = time.time,
    prove_membership: ProveMembership | None = None,
) -> Log:
    """The message topic, on a bus or through a relay."""
    if not is_relay(url := normalize(url)):
        return open_bus(url, directory)
    from keytide.bus.http.mail import RelayMail
    from keytide.network.settings import load_settings

    return RelayMail(url, parameters.id, load_settings(directory).relay, clock, prove_membership)


def open_events(url: str | os.PathLike[str], parameters: Parameters, directory: Path | None = None) -> Log:
    """The events topic, on a bus or through a relay."""
    if not is_relay(url := normalize(url)):
        return open_bus(url, directory)
    from keytide.bus.http.events import RelayEvents
    from keytide.network.settings import load_settings

    return RelayEvents(url, parameters.id, load_settings(directory).relay)


def open_desk(url: str | os.PathLike[str], parameters: Parameters, lane: Lane, directory: Path | None = None) -> "Desk":
    """On a bus, operators have a topic of their own."""
    if not is_relay(url := normalize(url)):
        from keytide.bus.desk import BusDesk

        return BusDesk(open_bus(url, directory), Topics(parameters), None if lane is Lane.OPERATORS else lane)
    from keytide.bus.http.desk import RelayDesk
    from keytide.network.settings import load_settings

    return RelayDesk(url, parameters.id, load_settings(directory).relay, lane)


def open_secrets(url: str | os.PathLike[str], parameters: Parameters, directory: Path | None = None) -> "SecretHost":
    if not is_relay(url := normalize(url)):
        from keytide.bus.secrets import BusSecrets

        return BusSecrets(open_bus(url, directory), Topics(parameters), parameters.schedule)
    from keytide.bus.http.secrets import HttpSecrets
    from keytide.network.settings import load_settings

    return HttpSecrets(url, parameters.id, load_settings(directory).relay)


def open_feed(url: str | os.PathLike[str], parameters: Parameters, directory: Path | None = None) -> RotationFeed:
    if not is_relay(url := normalize(url)):
        return BusFeed(open_bus(url, directory), Topics(parameters))
    from keytide.bus.http.tree import SiteClient
    from keytide.network.settings import load_settings

    return SiteClient(url, parameters.id, load_settings(directory).relay)
