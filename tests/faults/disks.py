"""Disks that can be made full: each a tmpfs, in a mount namespace that ends with the run."""

import os
import resource
import subprocess
import sys
from contextlib import contextmanager, suppress

_INSIDE = "CHAOS_OWN_MOUNTS"


def enter_namespace():
    """Starts this program again with mounts of its own, where the kernel allows that."""
    unshare = ["unshare", "--map-root-user", "--mount"]
    if _INSIDE not in os.environ:
        with suppress(FileNotFoundError):
            if subprocess.run([*unshare, "true"], capture_output=True).returncode == 0:
                os.execvpe("unshare", [*unshare, *sys.orig_argv], os.environ | {_INSIDE: "1"})
        print("no mount namespace here: a full disk is imitated with a file size limit of zero")


@contextmanager
def disk(path):
    path.mkdir()
    if _INSIDE in os.environ:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4g", "tmpfs", path], check=True)
    try:
        yield path
    finally:
        if _INSIDE in os.environ:
            subprocess.run(["umount", "--lazy", path], check=True)


@contextmanager
def full(path, pids):
    """`pids` are the processes that write there."""

    def resize(size):
        return subprocess.run(["mount", "-o", f"remount,size={size}", path], capture_output=True).returncode == 0

    def limit(size):
        for pid in pids:
            with suppress(ProcessLookupError):
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    if _INSIDE not in os.environ:
        limit(0)
        yield
        return limit(resource.RLIM_INFINITY)
    usage = os.statvfs(path)
    assert resize((usage.f_blocks - usage.f_bfree) * usage.f_frsize + 2**23)
    with open(path / "ballast", "wb", buffering=0) as ballast, suppress(OSError):
        while True:
            ballast.write(bytes(4096))
    yield
    (path / "ballast").unlink()
    assert resize("4g")
