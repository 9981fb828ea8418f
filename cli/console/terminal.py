"""What the commands print. Results go to standard output, and all else to standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from keytide.reporting.errors import KeytideError, explain
from keytide.reporting.text import printable
from keytide.storage.streams import STDOUT, is_same_file

_shown_bar: Any = None


def say(text: str) -> None:
    with suppress(OSError):  # There is nowhere left to say that.
        print("keytide: " + printable(text, keep="\n").replace("\n", "\n  "), file=sys.stderr, flush=True)


def show(text: str) -> None:
    print(printable(text), flush=True)


def show_done(*lines: str, beside: str | None = None) -> None:
    """Reports a change that has been made. `beside` is a file that was written, which may be standard output."""
    text = "\n".join(lines)
    if beside is not None and is_same_file(beside, STDOUT):
        return say(text)
    try:
        for line in lines:
            show(line)
    except OSError as error:
        raise KeytideError(f"{explain(error)}; the work was done all the same:\n{text}") from None


def show_rows(rows: Iterable[tuple[str, str]]) -> None:
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        show(f"{label:{width}}  {value}")


def to_json(value: Any) -> str:
    """ASCII only, so that no text in it can drive a terminal."""
    import dataclasses
    import json

    def plain(item: Any) -> Any:
        if isinstance(item, range):
            return [item[0], item[-1]]
        return item.hex() if isinstance(item, bytes) else dataclasses.asdict(item)

    return json.dumps(value, default=plain).replace("\x7f", "\\u007f")


def _show_only(bar: Any) -> None:
    """Two bars at once would write over each other."""
    global _shown_bar
    if bar is not _shown_bar:
        if _shown_bar is not None:
            _shown_bar.stop()
        _shown_bar = bar
        if bar is not None:
            bar.start()


@contextmanager
def progress(label: str, *, in_bytes: bool = False) -> Iterator[Callable[[int, int | None], None]]:
    """Gives a function of (done, total). A bar appears only on a terminal, once the work proves long."""
    import time

    started, on_terminal = time.monotonic(), sys.stderr.isatty()
    bar: Any = None

    def advance(done: int, total: int | None) -> None:
        nonlocal bar
        if bar is None and on_terminal and time.monotonic() - started > 0.5:
            from rich import progress as rich
            from rich.console import Console

            count = rich.DownloadColumn() if in_bytes else rich.MofNCompleteColumn()
            columns = (label, rich.BarColumn(), count, rich.TimeRemainingColumn())
            bar = rich.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(label, total=total)
        if bar is not None:
            _show_only(bar)
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            _show_only(None)
