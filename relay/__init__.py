"""The relay: it serves updates and mail over HTTP, or writes updates as files. No one need trust it.

```python
import asyncio

from keytide.relay import export_site

asyncio.run(export_site("authority/params.pub", "authority/bus.db", "www"))
```

`serve` runs a relay that keeps itself current, and can carry mail.
"""

from keytide.relay.admission import CommandLimits, MessageLimits, SecretLimits
from keytide.relay.server import serve
from keytide.relay.site_writer import export_site

__all__ = ["CommandLimits", "MessageLimits", "SecretLimits", "export_site", "serve"]
