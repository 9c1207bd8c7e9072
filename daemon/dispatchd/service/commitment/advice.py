"""One piece of advice, from its inputs to its payload. In a running service, this is done in a process of its own."""

import time
from contextlib import closing

import numpy as np

from dispatchd.engine.commitment.prepare import problem_from
from dispatchd.engine.commitment.solve import outcome_of, without_switching
from dispatchd.engine.commitment.study import remarks
from dispatchd.model.commitment import REQUIREMENTS, CheckedSchedule, Outcome, Progress, Study
from dispatchd.model.result import SCHEMA, Dispatch
from dispatchd.model.times import iso
from dispatchd.processes.schedule_search import SETTLING_SHARE, SearchOnThread, watch
from dispatchd.protocol.wire import Document, digest_of, encode
from dispatchd.service.commitment.request import Advice, Request
from dispatchd.service.setup import Setup
from dispatchd.solvers.commitment.best_so_far import SAME_SHORTFALL, is_as_good

SHORTFALLS = {
    "balance": "imbalance_mwh",
    "lines": "intact_overload_mwh",
    "lines_after_outages": "outage_overload_mwh",
    "reserve": "reserve_shortfall_mwh",
    "emission_cap": "excess_co2_t",
    "final_energy": "final_shortfall_mwh",
}
"""Each of `REQUIREMENTS`, as it is published."""


def advise(request: Request) -> Advice:
    """Raises `DispatchError` if no schedule passes the check."""
    began_s, setup = time.monotonic(), Setup.from_text(request.setup_text, "")
    inputs, on_times, unavailable = request.given
    # The settings' method is that of a dispatch.
    solver = setup.options.solver.model_copy(update={"method": "auto", "finish": True})
    study = Study(setup.fleet, inputs, setup.options.model_copy(update={"solver": solver}), on_times)
    problem, said = problem_from(study), list(remarks(study))
    as_is, until_s = without_switching(problem, request.gap), began_s + request.time_limit_s
    with closing(SearchOnThread(problem, request.gap, (until_s - time.monotonic()) * (1 - SETTLING_SHARE))) as search:
        found, ending = watch(search.news, began_s, until_s, None, said.append)
    # Within its gap, the search may end on a schedule that is no better than doing nothing.
    if as_is and is_as_good(as_is, found.best):
        found = Progress(as_is, None if found.lower_bound is None else min(found.lower_bound, as_is.cost))
    outcome, hours = outcome_of(problem, found), problem.interval_h
    times = [iso(request.start_s + step * request.interval_s) for step in range(study.intervals + 1)]
    misses_the_same = as_is and np.allclose(as_is.shortfalls, found.best.shortfalls, rtol=0, atol=SAME_SHORTFALL)
    summary = {
        "schema": SCHEMA,
        "area": request.area,
        "seq": request.seq,
        "time": iso(request.now_s),
        "start": times[0],
        "end": times[-1],
        "total_cost": found.best.cost,
        "total_start_cost": float(outcome.start_costs.sum()),
        "lower_bound": found.lower_bound,
        "gap": found.gap,
        "ended_by": "gap" if found.is_within(request.gap) else ending,
        "shortfalls": _shortfalls(found.best, hours),
        "cost_as_is": as_is.cost if as_is else None,
        "shortfalls_as_is": _shortfalls(as_is, hours) if as_is else {},
        "saving": as_is.cost - found.best.cost if as_is and misses_the_same else None,
        "switches": [each.to_dict(times[each.step]) for each in outcome.switches],
        "unavailable": unavailable,
        "remarks": said,
    }
    intervals = [
        {"start": times[step], "end": times[step + 1]} | _interval(dispatch, outcome, step)
        for step, dispatch in enumerate(outcome.dispatches)
    ]
    switched = {each.unit for each in outcome.switches}
    online = dict(zip(setup.fleet.ids, outcome.online.T.tolist(), strict=True))
    shown = summary | {"starts": times[:-1], "online": [[name, online[name]] for name in online if name in switched]}
    end_s = request.start_s + study.intervals * request.interval_s
    payload = encode(summary | {"intervals": intervals})
    return Advice(payload, shown | {"version": digest_of(payload)}, end_s)


def _shortfalls(candidate: CheckedSchedule, interval_h: float) -> dict[str, float]:
    return {
        SHORTFALLS[name]: round(amount * (1 if name == "final_energy" else interval_h), 4)
        for name, amount in zip(REQUIREMENTS, candidate.shortfalls.tolist(), strict=True)
        if amount > SAME_SHORTFALL
    }


def _interval(dispatch: Dispatch, outcome: Outcome, step: int) -> Document:
    fleet = dispatch.situation.fleet
    rows = zip(fleet.ids, outcome.online[step].tolist(), dispatch.setpoints_mw.round(6).tolist(), strict=True)
    units = [{"id": name, "online": online, "setpoint_mw": mw} for name, online, mw in rows]
    for name, mwh in dispatch.stored_mwh.items():
        units[fleet.index[name]]["stored_mwh"] = mwh
    keys = ("status", "load_mw", "imbalance_mw", "cost_per_h", "price_per_mwh")
    return {key: getattr(dispatch, key) for key in keys} | {"units": units}
