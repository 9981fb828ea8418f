"""Files as format version 1 wrote them. Never make them again: every later release must open these very bytes.

Their keys protect nothing. The authority has periods of an hour. "pump-7" (in group "north") and
"stolen" were enrolled in period FIRST, and "stolen" was revoked from FIRST + 1 by an operator's command.
"""

import shutil
from pathlib import Path

V1 = Path(__file__).with_name("v1")
FIRST = 490_000


def thaw(directory):
    """A copy that may be written to."""
    return Path(shutil.copytree(V1, directory / "v1"))
