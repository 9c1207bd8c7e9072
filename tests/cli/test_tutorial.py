"""The tutorial is followed from top to bottom as it is written, except that its two ports become free ones."""

import doctest
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.integration.servers import HOST, fetch, find_program, free_port, wait_for

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
ONLY_LOOKS = ("mosquitto_sub", "dispatchd history")
"""A reader types more slowly than the service revises, so these are tried until it has caught up."""


def steps(text):
    """Each fenced block, as its language, its text, and the name under which the words before it say to save it."""
    for name, language, block in re.findall(r"(?:\sas\s`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", text, re.S | re.M):
        yield language, block, name


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextmanager
def in_its_own_terminal(line, shell):
    """Runs until the end of the tutorial, where Ctrl-C must stop it cleanly."""
    with subprocess.Popen(["bash", "-c", f"exec {line}"], **shell) as process:
        try:
            yield
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 0, line
        finally:
            process.kill()


def type_in(line, shown, shell):
    deadline_s = time.monotonic() + 20 * line.startswith(ONLY_LOOKS)
    while True:
        done = subprocess.run(["bash", "-c", line], capture_output=True, text=True, timeout=60, **shell)
        printed = done.stdout + done.stderr
        if done.returncode == 0 and doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS):
            return
        assert time.monotonic() < deadline_s, f"$ {line}\n{printed}"
        time.sleep(0.1)


def test_the_tutorial_prints_what_it_shows(tmp_path):
    broker_port, console_port = free_port(), free_port()
    text = TUTORIAL.read_text().replace("18830", str(broker_port)).replace("18080", str(console_port))
    programs = [sys.executable, *map(find_program, ("mosquitto", "mosquitto_pub", "mosquitto_sub"))]
    path = os.pathsep.join([*(str(Path(program).parent) for program in programs), os.environ["PATH"]])
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DISPATCHD_")}
    shell = {"cwd": tmp_path, "env": environment | {"PATH": path}, "stdin": subprocess.DEVNULL}
    # Without its port, a client would find whatever broker this machine runs.
    assert all(f"-p {broker_port}" in line for line in re.findall(r"^(?:\$ )?mosquitto.*", text, re.M))
    assert f"\nport = {broker_port}\n" in text

    typed = 0
    with ExitStack() as terminals:
        for language, block, name in steps(text):
            if name:
                (tmp_path / name).write_text(block)
            elif language == "sh":
                terminals.enter_context(in_its_own_terminal(block, shell))
                port = broker_port if block.startswith("mosquitto") else console_port
                wait_for(lambda port=port: listens(port), block)
            else:
                assert language == "console", block
                for example in re.split(r"^\$ ", block, flags=re.M)[1:]:
                    line, _, shown = example.partition("\n")
                    type_in(line, shown, shell)
                    typed += 1
        assert "Coal is reported offline" in fetch(f"http://{HOST}:{console_port}/console.json")
    assert typed == text.count("\n$ ") > 0
    assert '"Peaker"' in (tmp_path / "morning.html").read_text()
