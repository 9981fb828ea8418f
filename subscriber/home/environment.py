"""What the operator's commands are given. The rest of the environment may hold passwords for the bus."""

import os

from keytide.subscriber.home.home import Home

TIMEOUT = 60
_INHERITED = ("PATH", "HOME", "USER", "LOGNAME", "LANG", "LC_ALL", "TZ", "TMPDIR")


def environment(home: Home, facts: dict[str, str]) -> dict[str, str]:
    facts = facts | {"NAME": home.current.name, "HOME": str(home.path)}
    inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    return inherited | {f"KEYTIDE_{name}": value for name, value in facts.items()}
