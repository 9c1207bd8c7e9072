"""The deadline and Ctrl-C each give the best schedule so far, and leave no process behind."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dispatchd import Fleet, commit
from tests.commitment.test_against_enumeration import random_unit


def hard_case(size):
    """Far too hard to prove to a gap of 0 in the time that a test has."""
    rng = np.random.default_rng(1)
    units = [random_unit(rng, f"G{i}") | {"initial_mw": None, "min_up_h": 2 + i % 7} for i in range(size)]
    shares = 0.5 + 0.2 * np.sin(np.arange(48) / 3.8) + rng.normal(0, 0.02, 48)
    return {"units": units}, (shares * sum(unit["p_max_mw"] for unit in units)).tolist()


def children():
    return [pid for task in Path("/proc/self/task").iterdir() for pid in (task / "children").read_text().split()]


@pytest.mark.parametrize("size", [10, 60], ids=["on a thread", "in a process"])
def test_with_no_time_at_all_there_is_a_checked_schedule(size):
    (data, loads_mw), before = hard_case(size), children()
    with pytest.warns(UserWarning) as heard:
        run = commit(Fleet.from_dict(data), loads_mw, gap=0, time_limit=1e-3)
    assert "the time limit was reached; this is the best schedule so far, and no bound" in str(heard[-1].message)
    assert (run.ended_by, run.lower_bound, run.gap) == ("time_limit", None, None)
    assert run.short_mwh + run.surplus_mwh < 0.01 * sum(loads_mw)
    assert children() == before


def test_an_interrupt_in_python_returns_the_best_as_a_solution():
    (data, loads_mw), seen = hard_case(60), []

    def interrupt_once_there_is_a_bound(_seconds, cost, bound):
        if bound is not None:
            seen.append(cost)
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="the search was interrupted"):
        run = commit(Fleet.from_dict(data), loads_mw, gap=0, time_limit=600, progress=interrupt_once_there_is_a_bound)
    assert (run.ended_by, run.total_cost) == ("interrupted", pytest.approx(seen[0]))
    assert run.lower_bound < run.total_cost


def test_ctrl_c_on_a_terminal_prints_the_best_as_a_solution(tmp_path):
    data, loads_mw = hard_case(60)
    (tmp_path / "fleet.json").write_text(json.dumps(data))
    rows = (f"2026-01-{5 + hour // 24:02}T{hour % 24:02}:00Z,{mw}" for hour, mw in enumerate(loads_mw))
    (tmp_path / "load.csv").write_text("\n".join(("start,load_mw", *rows)))
    line = "-m dispatchd commit fleet.json load.csv --gap 0 --time-limit 600 --json --csv out.csv --report out.html"
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=terminal,
        # A test run in the background of a shell would hand on that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"% (Ctrl-C stops)" not in shown:
            shown += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
        result = json.loads(process.stdout.read())
    os.close(screen)
    assert (result["ended_by"], process.returncode) == (
        "interrupted",
        3 if result["short_mwh"] + result["surplus_mwh"] else 0,
    )
    running = sum(each["cost_per_h"] for each in result["dispatches"])
    assert result["total_cost"] == pytest.approx(running + sum(each["cost"] for each in result["switches"]))
    assert all(unit["online"] == (unit["setpoint_mw"] > 0) for each in result["dispatches"] for unit in each["units"])
    assert "online:G59" in (tmp_path / "out.csv").read_text()
    assert (tmp_path / "out.html").stat().st_size
