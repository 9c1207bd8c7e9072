"""How much memory a process holds, and how much there is to be had."""

import os
from contextlib import suppress
from pathlib import Path

SPARE_SHARE = 0.75
"""A process is looked at only now and then, so it must be ended well before the memory runs out."""

_CGROUPS = Path("/sys/fs/cgroup")


def resident_mb(pid: int) -> float:
    """0 where it cannot be known: for a process that has ended, and on any system but Linux."""
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
    except OSError:
        return 0.0


def spare_mb() -> float:
    """What a child may take of the memory that this process leaves in its container, or else in the machine."""
    machine_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return SPARE_SHARE * (min([machine_bytes, *_cgroup_limits_bytes()]) / 1e6 - resident_mb(os.getpid()))


def _cgroup_limits_bytes() -> list[int]:
    """Those of a container or a systemd unit, and of the groups above it, in either version of Linux's cgroups."""
    files, limits_bytes = [_CGROUPS / "memory/memory.limit_in_bytes"], []
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        files += [_CGROUPS / group / "memory.max" for group in (own, *own.parents)]
    for file in files:
        with suppress(OSError, ValueError):  # "max" stands for no limit.
            limits_bytes.append(int(file.read_text()))
    return limits_bytes
