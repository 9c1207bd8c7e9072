"""The check that every dispatch passes before it leaves.

It shares no code with the solvers: it goes back to the limits, the starting outputs and the loss coefficients. Each
constraint in `solvers/horizon/constraints/` has a twin of the same name here, which offers two functions:

- `faults(dispatch)` says how a dispatch breaks the constraint, or misses it without saying so;
- `charge(dispatches, t, multipliers)` puts the constraint's dual prices on interval `t`, for the test of a bound.
"""

import math
from collections.abc import Mapping, Sequence

from dispatchd.engine.check import (
    balance,
    emission_cap,
    final_energy,
    islands,
    lines,
    lines_after_outages,
    ramps,
    reserve,
    storage,
)
from dispatchd.engine.check.bound import ROUNDING, SLIP_MW, most_saving_per_h
from dispatchd.model.arrays import Floats
from dispatchd.model.result import Dispatch
from dispatchd.model.windows import Windows

TWINS = {
    "ramps": ramps,
    "storage": storage,
    "islands": islands,
    "balance": balance,
    "lines": lines,
    "lines_after_outages": lines_after_outages,
    "reserve": reserve,
    "emission_cap": emission_cap,
    "final_energy": final_energy,
}


def faults(dispatch: Dispatch) -> list[str]:
    """What is wrong with a dispatch; nothing, if it may be published."""
    mw = dispatch.setpoints_mw
    if mw.shape != dispatch.situation.starting.mw.shape or not math.isfinite(mw.dot(mw) + dispatch.cost_per_h):
        return ["the setpoints and their cost are not all finite numbers"]
    return [fault for twin in TWINS.values() for fault in twin.faults(dispatch)]


def bound_fault(
    dispatches: Sequence[Dispatch], windows: Sequence[Windows], gap: float, multipliers: Mapping[str, Floats]
) -> str | None:
    """Why a solver's dual prices do not prove the gap that it claims for convex costs, if they do not.

    The gap is a sum of costs per hour, among plans that keep within `windows` and miss no more than this one.
    """
    proved = allowance = 0.0
    for t, dispatch in enumerate(dispatches):
        charges = [twin.charge(dispatches, t, multipliers) for name, twin in TWINS.items() if name in multipliers]
        proved += most_saving_per_h(dispatch, windows[t], charges)
        allowance += ROUNDING * abs(dispatch.cost_per_h) + SLIP_MW * sum(charge.size for charge in charges) + 1e-6
    if proved <= gap + allowance:
        return None
    return f"it claims to be within {gap:.6g} per hour of the least cost, but its prices prove only {proved:.6g}"
