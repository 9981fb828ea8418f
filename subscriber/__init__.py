"""The subscriber: a device's side. It follows the updates, derives each period's key, and decrypts.

```python
from keytide.subscriber import Subscriber

with Subscriber.create("pump-7", "pump-7.key") as device, open("hello.message", "rb") as file:
    device.sync()
    print(device.decrypt(file.read()))
```

`Subscriber.receive` delivers mail from the bus, and `Subscriber.run` is the daemon. `Subscriber.signer` signs by name,
and `Subscriber.gate` checks tokens. `Subscriber.publisher` sets secrets, and `Subscriber.secret` reads one.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from keytide.schemas.mail.message import Opened
from keytide.schemas.names import canonical
from keytide.schemas.proofs.proof import Author
from keytide.subscriber.home.secrets.status import SecretStatus
from keytide.subscriber.home.status import HomeStatus
from keytide.subscriber.subscriber import Subscriber

if TYPE_CHECKING:
    from keytide.subscriber.gate.gate import Gate
    from keytide.subscriber.gate.rules import RevokedName
    from keytide.subscriber.home.secrets.value import SecretValue
    from keytide.subscriber.publishing.listing import SecretInfo
    from keytide.subscriber.publishing.publisher import Publisher
    from keytide.subscriber.signing.signer import Signer

__all__ = [
    "Author",
    "Gate",
    "HomeStatus",
    "Opened",
    "Publisher",
    "RevokedName",
    "SecretInfo",
    "SecretStatus",
    "SecretValue",
    "Signer",
    "Subscriber",
    "canonical",
]

_LOADED_ON_USE = {
    "Gate": "gate.gate",
    "Publisher": "publishing.publisher",
    "RevokedName": "gate.rules",
    "SecretInfo": "publishing.listing",
    "SecretValue": "home.secrets.value",
    "Signer": "signing.signer",
}
"""So that decrypting starts quickly."""


def __getattr__(name: str) -> object:
    if name in _LOADED_ON_USE:
        return getattr(import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
