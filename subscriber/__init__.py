"""The subscriber: a device's side. It follows the updates, derives each period's key, and decrypts.

```python
from keytide.subscriber import Subscriber

with Subscriber.create("pump-7", "pump-7.key") as device, open("hello.message", "rb") as file:
    device.sync()
    print(device.decrypt(file.read()))
```

`Subscriber.receive` delivers mail from the bus, and `Subscriber.run` is the daemon.
"""

from keytide.schemas.mail.message import Opened
from keytide.schemas.names import canonical
from keytide.subscriber.home.status import HomeStatus
from keytide.subscriber.subscriber import Subscriber

__all__ = ["HomeStatus", "Opened", "Subscriber", "canonical"]
