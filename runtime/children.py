"""Runs other programs, with no shell. One that is stopped takes all that it has started with it."""

import asyncio
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO


def _kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def run_and_capture(command: Sequence[str], timeout: float) -> "subprocess.CompletedProcess[bytes]":
    """Raises `OSError` or `subprocess.TimeoutExpired`."""
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except BaseException:
            _kill_group(process.pid)
            raise
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def _file_with(data: bytes) -> IO[bytes]:
    """Through a pipe, a command would take the part that it had for the whole, should this process die."""
    if hasattr(os, "memfd_create"):
        file: IO[bytes] = os.fdopen(os.memfd_create("message"), "w+b")
    else:
        import tempfile

        file = tempfile.TemporaryFile()  # noqa: SIM115
    file.write(data)
    file.seek(0)
    return file


async def fault_of(
    command: Sequence[str], environment: Mapping[str, str], timeout: float, given: bytes = b""
) -> str | None:
    """Runs it, with `given` as its input. Returns what went wrong, if anything did."""
    try:
        with _file_with(given) as source:
            process = await asyncio.create_subprocess_exec(
                *command, env=environment, stdin=source, start_new_session=True
            )
    except OSError as error:
        return f"cannot be run: {error.strerror}"
    try:
        await asyncio.wait_for(process.wait(), timeout)
        return f"ended with status {process.returncode}" if process.returncode else None
    except TimeoutError:
        return f"was stopped after {timeout:g} s"
    finally:
        if process.returncode is None:
            _kill_group(process.pid)
            await process.wait()
