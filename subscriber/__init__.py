"""The subscriber: a device's side. It follows the updates, derives each period's key, and decrypts.

```python
from keytide.subscriber import Subscriber

with Subscriber.create("pump-7", "pump-7.key") as device, open("hello.message", "rb") as file:
    device.sync()
    print(device.decrypt(file.read()))
```

`Subscriber.receive` delivers mail from the bus, and `Subscriber.run` is the daemon. `Subscriber.signer` signs by name,
and `Subscriber.gate` checks tokens.
"""

from typing import TYPE_CHECKING

from keytide.schemas.mail.message import Opened
from keytide.schemas.names import canonical
from keytide.schemas.proofs.proof import Author
from keytide.subscriber.gate.rules import RevokedName
from keytide.subscriber.home.status import HomeStatus
from keytide.subscriber.subscriber import Subscriber

if TYPE_CHECKING:
    from keytide.subscriber.gate.gate import Gate
    from keytide.subscriber.signing.signer import Signer

__all__ = ["Author", "Gate", "HomeStatus", "Opened", "RevokedName", "Signer", "Subscriber", "canonical"]


def __getattr__(name: str) -> type:
    """These two are loaded on first use, so that decrypting starts quickly."""
    if name == "Gate":
        from keytide.subscriber.gate.gate import Gate

        return Gate
    if name == "Signer":
        from keytide.subscriber.signing.signer import Signer

        return Signer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
