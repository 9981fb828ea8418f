"""Long-running commands: their logs, a clean stop on SIGTERM or Ctrl-C, and a reload on SIGHUP."""

import asyncio
import logging
import os
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from keytide.cli.console.terminal import to_json
from keytide.reporting.text import printable
from keytide.runtime.reloading import request_reload


class _Formatter(logging.Formatter):
    def __init__(self, style: str) -> None:
        super().__init__()
        self._kind = style

    def format(self, record: logging.LogRecord) -> str:
        from datetime import UTC, datetime

        message, level = record.getMessage(), record.levelname.lower()
        if record.exc_info:
            message += f": {record.exc_info[1]!r}"
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        if self._kind == "json":
            extra = {"period": vars(record)["period"]} if "period" in vars(record) else {}
            return to_json({"time": time, "level": level, "logger": record.name, "message": message, **extra})
        return f"{time} {level}: {printable(message)}" if self._kind == "text" else f"keytide: {printable(message)}"


def start_logging(style: str = "brief") -> None:
    """`text` and `json` are for daemons. `brief` shows only warnings, as a one-off command should."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(style))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("keytide").setLevel(logging.WARNING if style == "brief" else logging.INFO)
    # It reports the futures that client libraries abandon when a server goes away.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)


def run_until_stopped(work: Coroutine[Any, Any, object]) -> bool:
    """Whether it ended by itself.

    SIGHUP asks for the credentials to be read again, unless it says that the terminal has gone.
    """
    terminals = [descriptor for descriptor in range(3) if os.isatty(descriptor)]

    async def run() -> bool:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()

        def hang_up() -> None:
            if all(map(os.isatty, terminals)):
                logging.getLogger("keytide").info("reading certificates, passwords and tokens again")
                request_reload()
            else:
                task.cancel()

        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, task.cancel)
        if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:  # As under nohup.
            terminals.clear()
        loop.add_signal_handler(signal.SIGHUP, hang_up)
        with suppress(asyncio.CancelledError):
            await task
        return not task.cancelled()

    return asyncio.run(run())
