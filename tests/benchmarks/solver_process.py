"""What the solver's own process costs the service, and how soon a trip is covered in spite of a long solve."""

import re
import shutil
import statistics
import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from dispatchd import load_fleet
from dispatchd.engine.solve import solve
from dispatchd.model.inputs import Demand, Inputs
from dispatchd.processes.child_process import ChildProcess
from dispatchd.service.setup import load_setup
from dispatchd.service.solved import Solved
from dispatchd.service.solving import solver_jobs
from dispatchd.settings.service import load_settings
from tests.benchmarks.measure import Row, span, timed
from tests.fleets import CONFIG
from tests.integration.rig import Daemon, Watcher, half_way, many_units
from tests.integration.servers import Mosquitto
from tests.integration.solvers import ENDLESS, children, solver_at_work

TRIPS = 7


def cost_and_cover():
    yield _round_trip()
    if not shutil.which("mosquitto"):
        yield Row("The solver's process in `dispatchd run`", "", "", "not run: no Mosquitto", "", None)
        return
    with TemporaryDirectory() as scratch:
        with_mb, without_mb = (_memory_mb(Path(scratch, f"memory{each}"), each) for each in (6, 0))
        times_s = [_trip_s(Path(scratch, f"trip{each}")) for each in range(TRIPS)]
    work = "Memory of `dispatchd run`, six units with a look-ahead, both processes"
    beside = f"no look-ahead, one process: {without_mb:.0f} MB"
    yield Row(work, f"{with_mb:.0f} MB", beside, "", "under 150 MB", with_mb < 150)
    work, worst = "Trip to revised dispatch, in a solve that would take 10 minutes", f"{span(max(times_s))} at worst"
    yield Row(work, span(statistics.median(times_s)), "", worst, "under 1.5 s", max(times_s) < 1.5)


def _round_trip():
    setup = load_setup(load_settings(CONFIG / "dispatchd.toml"))
    cases = [Inputs(Demand(mw), ahead=tuple(Demand(mw + 40 * t) for t in range(6))) for mw in range(800, 1100, 3)]
    with closing(ChildProcess("solver")) as child:
        child.prepare(solver_jobs.prepare, setup.text, setup.digest, 6, {})
        ways = (
            lambda inputs: child.submit(solver_jobs.solve, inputs.to_json(), limit_s=60).result(),
            lambda inputs: Solved.of(solve(setup.fleet, inputs, setup.options)),
        )
        times_s = [[timed(lambda way=way, inputs=inputs: way(inputs))[0] for way in ways] for inputs in cases]
    there_s, here_s = map(statistics.median, zip(*times_s, strict=True))
    work, more = "A solve in the solver's process, six units and a look-ahead of six", there_s - here_s
    return Row(
        work, span(there_s), f"in the caller's: {span(here_s)}", f"{more * 1e3:+.1f} ms", "5 ms more", more < 5e-3
    )


def _running(stack, folder, fleet, **tables):
    broker = stack.enter_context(Mosquitto(folder))
    watcher = stack.enter_context(closing(Watcher(broker.port)))
    daemon = Daemon(folder / "service", broker, fleet, **tables).start()
    stack.callback(daemon.kill)
    return daemon, watcher


def _memory_mb(folder, look_ahead):
    """The libraries that both processes map are counted once."""
    with ExitStack() as stack:
        fleet, schedule = load_fleet(CONFIG / "six-unit.toml").spec.to_dict(), half_way() | {"look_ahead": look_ahead}
        daemon, watcher = _running(stack, folder, fleet, schedule=schedule, http={"listen": "127.0.0.1:0"})
        watcher.forecast(955)
        watcher.wait("dispatch")
        statuses = [Path(f"/proc/{pid}/status").read_text() for pid in (daemon.process.pid, *children(daemon))]
    own_kb, mapped_kb = (
        [int(re.search(rf"{key}:\s+(\d+)", each)[1]) for each in statuses] for key in ("RssAnon", "RssFile")
    )
    return (sum(own_kb) + max(mapped_kb)) * 1024e-6


def _trip_s(folder):
    with ExitStack() as stack:
        daemon, watcher = _running(stack, folder, many_units(140), schedule=half_way(), solver=ENDLESS)
        solver_at_work(daemon, watcher, 140 * 120)
        sent_s = time.time()
        watcher.trip("A0")
        covered = watcher.wait("dispatch")
        assert covered["units"][0]["setpoint_mw"] == 0
        return next(each.time_s for each in watcher.heard if each.body is covered) - sent_s
