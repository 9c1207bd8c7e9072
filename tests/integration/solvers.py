"""The solver's process, as Linux shows it from outside."""

import os
import time
from contextlib import suppress
from pathlib import Path

from tests.integration.servers import wait_for

ENDLESS = {"method": "pso", "time_limit_s": 600, "search": {"evaluations": 10**9}}


def stat(pid):
    """The state, the parent, and the processor time in seconds."""
    state, parent, *more = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
    return state, int(parent), int(more[9]) / os.sysconf("SC_CLK_TCK")


def is_running(pid):
    with suppress(OSError):
        return stat(pid)[0] != "Z"
    return False


def children(daemon):
    found = []
    for pid in (int(path.name) for path in Path("/proc").glob("[0-9]*")):
        with suppress(OSError):
            state, parent, _ = stat(pid)
            found += [pid] if parent == daemon.process.pid and state != "Z" else []
    return found


def idle_solver(daemon):
    """Its process, once that has started and is waiting for work."""

    def is_idle():
        before = stat(pid)
        time.sleep(0.2)
        return before[0] == "S" and stat(pid) == before

    (pid,) = wait_for(lambda: children(daemon), "a solver's process")
    wait_for(is_idle, "the solver to be ready")
    return pid


def solver_at_work(daemon, watcher, load_mw):
    """Its process, a fifth of a second into solving for this load."""
    pid = idle_solver(daemon)
    before_s = stat(pid)[2]
    watcher.forecast(load_mw)
    wait_for(lambda: stat(pid)[2] > before_s + 0.2, "the solver to work")
    return pid
