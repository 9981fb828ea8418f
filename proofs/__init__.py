"""Checks who has signed a file or made a token, by name, with one public file. It contacts no one.

```python
from keytide.proofs import Checker
from keytide.subscriber import Subscriber

with Subscriber.open("pump-7") as device:
    proof = device.signer().sign(b"pressure: 4.2 bar")
print(Checker.load("authority/params.pub").verify(b"pressure: 4.2 bar", proof).name)
```

A revoked key passes here until its period is over. `keytide.subscriber.Gate` refuses it within seconds.
"""

from typing import TYPE_CHECKING

from keytide.schemas.proofs.proof import Author

if TYPE_CHECKING:
    from keytide.proofs.checker import Checker

__all__ = ["Author", "Checker"]


def __getattr__(name: str) -> object:
    """`Checker` is loaded on use, so that decrypting starts quickly."""
    if name == "Checker":
        from keytide.proofs.checker import Checker

        return Checker
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
