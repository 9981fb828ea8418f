"""The sender: it encrypts messages and files with one public file. It loads no network library unless it sends.

```python
from keytide.sender import Sender

sender = Sender.load("authority/params.pub")
with open("hello.message", "wb") as file:
    file.write(sender.encrypt(b"hello", to="pump-7"))
```

`Sender.outbox` puts messages on the bus, and `Sender.encrypt_file` writes age files.
"""

from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.mail.prepared import Prepared
from keytide.schemas.names import canonical
from keytide.sender.sender import Sender

__all__ = ["Prepared", "Sender", "SigningKey", "canonical"]
