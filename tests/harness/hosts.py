"""Hosts that are not as kind as a developer's: wrong clocks, disks that cannot be written, and other users."""

import os
import shlex
from pathlib import Path

from tests.harness.processes import BIN

SERVICE_USER = 1234


def clock_at(directory, seconds):
    """The environment of a process whose clock starts at this time."""
    folder = Path(directory, f"clock-{seconds:.0f}")
    folder.mkdir(exist_ok=True)
    (folder / "sitecustomize.py").write_text(
        f"import time\nreal = time.time\nshift = {seconds} - real()\ntime.time = lambda: real() + shift\n"
    )
    return {"PYTHONPATH": str(folder)}


def unprivileged(shell, *arguments, **options):
    """Runs keytide so that the modes of files count, as they do not for root."""
    dropped = "-dac_override,-dac_read_search,-chown,-fowner"
    prefix = ["setpriv", f"--bounding-set={dropped}", f"--inh-caps={dropped}"] if os.geteuid() == 0 else []
    return shell.program(*prefix, BIN / "keytide", *arguments, **options)


def with_own_mounts(shell, script, **options):
    """Runs a script that may mount things. The mounts end with it."""
    return shell.program("unshare", "--map-root-user", "--mount", "bash", "-e", "-c", script, **options)


def read_only(path):
    quoted = shlex.quote(str(path))
    return f"mount --bind {quoted} {quoted}; mount -o remount,ro,bind {quoted}"


def owner_and_mode(path):
    found = os.stat(path)
    return found.st_uid, found.st_gid, found.st_mode & 0o7777


def give_away(*paths):
    """To a service user, if this process may. Otherwise they stay this user's, which must be kept just the same."""
    for path in paths if os.geteuid() == 0 else ():
        os.chown(path, SERVICE_USER, SERVICE_USER)
