"""The check of the lines: the flows are those that the angles give, and each is within its limit or has an alarm."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dispatchd.engine.check.bound import Charge
from dispatchd.model.arrays import Floats
from dispatchd.model.grid.state import GridState
from dispatchd.model.result import Dispatch

if TYPE_CHECKING:
    from dispatchd.engine.check.angles import Angles

TOLERANCE_MW = 1e-3
OUTAGES_CHECKED = 512
"""Of the most heavily loaded lines. To go through them all again would take a minute on 20,000 buses."""

_AT_ONCE = 64


def faults(dispatch: Dispatch) -> list[str]:
    """A flow that is misstated, or an overload that no alarm names."""
    state = dispatch.situation.grid
    return list(_faults(dispatch, state)) if state else []


def _faults(dispatch: Dispatch, state: GridState) -> Iterator[str]:
    angles, ids, alarms = _angles(state), state.grid.path_ids, {notice.code for notice in dispatch.notices}
    line_mw = angles.flows_mw(dispatch.setpoints_mw, state.load_mw)
    flow_mw = np.append(line_mw, [line_mw[list(signs)] @ list(signs.values()) for signs in state.grid.corridors])
    for path in np.flatnonzero(~(np.abs(flow_mw - state.flows(dispatch.setpoints_mw).flow_mw) <= TOLERANCE_MW))[:3]:
        yield f"{ids[path]} carries {flow_mw[path]:g} MW, which is not what the dispatch says"
    if "line_overloaded" not in alarms:
        for path in np.flatnonzero(np.abs(flow_mw) > state.limit_mw + TOLERANCE_MW)[:3]:
            yield f"{ids[path]} is overloaded at {flow_mw[path]:g} MW, with no alarm"
    if state.secure and "line_insecure" not in alarms:
        outages = np.argsort(-np.abs(line_mw))[:OUTAGES_CHECKED]
        for first in range(0, len(outages), _AT_ONCE):
            worst_mw = np.abs(angles.after_outages_mw(line_mw, outages[first : first + _AT_ONCE])).max(1, initial=0)
            for line in np.flatnonzero(worst_mw > state.emergency_limit_mw + TOLERANCE_MW)[:1]:
                yield f"an outage would overload {ids[line]} at {worst_mw[line]:g} MW, with no alarm"


def charge(dispatches: Sequence[Dispatch], t: int, multipliers: Mapping[str, Floats]) -> Charge:
    """Each unit pays for the flow that it puts on full lines, both as they are and as they would be after outages."""
    state, mw = dispatches[t].situation.grid, dispatches[t].setpoints_mw
    assert state
    flows, on_lines, allowed_per_h = state.flows(mw), np.zeros(len(state.grid.line_ids)), 0.0
    for name, overloads in ("lines", flows.intact), ("lines_after_outages", flows.after_outages):
        if name in multipliers:
            charges = multipliers[f"{name} charges"]
            _, lines, prices = charges[charges[:, 0] == t].T
            on_lines[lines.astype(np.intp)] += prices
            allowed_per_h += multipliers[f"{name} limit value"][t]
            allowed_per_h += multipliers[f"{name} overload price"][t] * sum(each.total_mw for each in overloads)
    angles = _angles(state)
    unused_per_h = float(allowed_per_h - on_lines @ angles.flows_mw(mw, state.load_mw))
    return Charge(angles.unit_charges(on_lines, state.load_mw), float(np.abs(on_lines).sum()), unused_per_h)


def _angles(state: GridState) -> "Angles":
    # SciPy takes longer to import than a dispatch without a grid takes to run.
    from dispatchd.engine.check.angles import angles_of

    return angles_of(state.grid, state.topology.lines_out)
