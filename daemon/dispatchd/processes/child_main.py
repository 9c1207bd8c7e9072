"""The program that a `ChildProcess` runs: call each function that it is sent, and send back what came of it."""

import ctypes
import faulthandler
import os
import pickle
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

LOW_PRIORITY = 10
"""About a tenth of a core that others want. At the lowest, a busy machine would starve the work."""
_PR_SET_PDEATHSIG = 1


def main(descriptor: int, parent_pid: int) -> None:
    _yield_to_the_parent()
    if os.getppid() != parent_pid:
        return
    faulthandler.enable()
    with socket.socket(fileno=descriptor) as channel, channel.makefile("rb") as requests:
        while requests.peek(1):
            try:
                function, arguments = pickle.load(requests)
                answer = pickle.dumps((function(*arguments), None), pickle.HIGHEST_PROTOCOL)
            except Exception as error:
                answer = pickle.dumps((None, f"{type(error).__name__}: {error}".removesuffix(": ")))
            channel.sendall(len(answer).to_bytes(8) + answer)


def give_way_to_dispatches() -> None:
    """For work that can wait."""
    os.nice(LOW_PRIORITY)
    # Where Linux shares the processors out by session, the process's own priority counts only within that.
    with suppress(OSError):
        Path("/proc/self/autogroup").write_text(str(LOW_PRIORITY))


def _yield_to_the_parent() -> None:
    """Die with it, and before it if memory runs out. Other systems than Linux end this process at its next answer."""
    # Whoever asks for a reload by the program's name reaches this process too.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")


if __name__ == "__main__":
    with suppress(ConnectionError):
        main(*map(int, sys.argv[1:]))
