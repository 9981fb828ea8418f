"""The public keys that age encrypts to, from the text that people paste."""

import re

from keytide.reporting.errors import InputError
from keytide.storage.encodings import pasted

# `ssh-keyscan` and `authorized_keys` put a host or options in front, and `ssh-keygen` a comment behind.
_SSH_KEY = re.compile(r"(?:^|\s)((?:ssh|ecdsa|sk)-[\w@.-]+)\s+(AAAA[A-Za-z0-9+/]+=*)")


def age_recipient(text: str) -> str:
    """The text is never repeated in an error: it may be the secret half, passed by mistake."""
    lines = [line for line in pasted(text).splitlines() if line.strip() and not line.startswith("#")]
    if any("PRIVATE KEY" in line or line.startswith("AGE-SECRET-KEY-") for line in lines):
        raise InputError("that is a private key, not an age recipient; `age-keygen -y` or `ssh-keygen -y` prints one")
    if len(lines) > 1:
        raise InputError(f"that is {len(lines)} lines, not one age recipient or SSH public key")
    line = "".join(lines).strip()
    if ssh_key := _SSH_KEY.search(line):
        return f"{ssh_key[1]} {ssh_key[2]}"
    if not line.startswith("age1") or " " in line:
        raise InputError(
            "that is not an age recipient (age1...) or an SSH public key (ssh-ed25519 AAAA...); "
            'give the key itself, as in "$(cat FILE.pub)"'
        )
    return line
