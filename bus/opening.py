"""Opens the bus that an address names. Kafka's client is loaded only if it is used."""

import os
from pathlib import Path

from keytide.bus.address import is_kafka, is_relay, normalize
from keytide.bus.base import Bus
from keytide.bus.embedded import EmbeddedBus
from keytide.reporting.errors import InputError
from keytide.reporting.text import redacted


def open_bus(url: str | os.PathLike[str], directory: Path | None = None) -> Bus:
    """Connects on first use. `directory` is an authority or a home, which may hold `keytide.toml`."""
    url = normalize(url)
    if is_relay(url):
        raise InputError(f"{redacted(url)} is a relay, which only serves updates; this needs Kafka or an embedded bus")
    if is_kafka(url):
        from keytide.bus.kafka.bus import KafkaBus
        from keytide.network.settings import load_settings

        return KafkaBus(url, load_settings(directory).kafka)
    return EmbeddedBus(Path(url))
