"""The authority: it issues and revokes keys, and publishes each period's update.

```python
from keytide.authority import Authority

with Authority.create("authority") as authority:
    authority.enroll("pump-7", "pump-7.key", groups="pumps")
    authority.publish()
    print("it opens nothing from period", authority.revoke("pump-7").effective_period)
```

`keytide.authority.service.serve` publishes each period by itself, and `Operator` acts from another machine.
"""

from keytide.authority.authority import Authority
from keytide.authority.keys.locking import Lock, Unlock
from keytide.authority.operator import Operator
from keytide.authority.registry.contract import Holder
from keytide.authority.revocation_rules import Revocation
from keytide.authority.rotation.curing import Cure
from keytide.authority.rotation.rotating import Rotation
from keytide.authority.tickets.listing import TicketInfo
from keytide.authority.tickets.terms import NewTicket
from keytide.bus.events import watch
from keytide.schemas.names import canonical

__all__ = [
    "Authority",
    "Cure",
    "Holder",
    "Lock",
    "NewTicket",
    "Operator",
    "Revocation",
    "Rotation",
    "TicketInfo",
    "Unlock",
    "canonical",
    "watch",
]
