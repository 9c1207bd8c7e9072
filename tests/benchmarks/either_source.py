"""Measurements that run on today's source or on the first release's, whichever is first on the path."""

import json
import statistics
import sys
import time

from dispatchd import dispatch, load_fleet
from dispatchd.engine.solve import solve
from dispatchd.model.inputs import Demand, Inputs
from dispatchd.model.options import Options

PLAN_TIME_LIMIT_S = 28


def each_hour(fleet, loads_mw):
    """The median processor time of a dispatch, and the day's cost."""
    times_s, hours = [], []
    for load_mw in loads_mw * 100:
        previous_mw, started_s = hours[-1].setpoints_mw if hours else None, time.process_time()
        hours.append(dispatch(fleet, load_mw, previous_mw))
        times_s.append(time.process_time() - started_s)
    return statistics.median(times_s), sum(hour.cost_per_h for hour in hours[: len(loads_mw)])


def whole_day(fleet, loads_mw, seed):
    """The processor time, the cost and the gap."""
    options, started_s = Options(solver={"time_limit_s": PLAN_TIME_LIMIT_S, "seed": seed}), time.process_time()
    inputs = Inputs(Demand(loads_mw[0]), ahead=tuple(map(Demand, loads_mw[1:])))
    first = solve(fleet, inputs, options, stop_at_step=float("inf"))
    return time.process_time() - started_s, sum(hour.cost_per_h for hour in (first, *first.plan)), first.gap


if __name__ == "__main__":
    work, path, *rest = json.loads(sys.argv[1])
    print(json.dumps(globals()[work](load_fleet(path), *rest)))
