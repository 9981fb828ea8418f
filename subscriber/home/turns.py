"""For a job at which a daemon and a command take turns."""

import asyncio
import errno
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from keytide.subscriber.home.layout import has_locked, lock_file

_POLL = 0.02


@asynccontextmanager
async def in_turn(job: str, home: Path) -> AsyncIterator[None]:
    """A home that cannot be written has no one to wait for."""
    with ExitStack() as stack:
        try:
            descriptor = stack.enter_context(lock_file(job, home))
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.ENOSPC, errno.EDQUOT):
                raise
        else:
            while not has_locked(descriptor):
                await asyncio.sleep(_POLL)
        yield
