"""The check of the emission cap: it is kept, or an alarm says that it is not."""

from collections.abc import Mapping, Sequence

from dispatchd.engine.check.bound import Charge
from dispatchd.model.arrays import Floats
from dispatchd.model.result import Dispatch

TOLERANCE_T_PER_H = 1e-4


def faults(dispatch: Dispatch) -> list[str]:
    """An excess over the cap that no alarm names, if there is one."""
    excess = -_spare_t_per_h(dispatch)
    if excess <= TOLERANCE_T_PER_H or any(notice.code == "emission_cap_exceeded" for notice in dispatch.notices):
        return []
    return [f"emissions exceed the cap by {excess:g} t/h, with no alarm"]


def charge(dispatches: Sequence[Dispatch], t: int, multipliers: Mapping[str, Floats]) -> Charge:
    """The cap's dual price works as a carbon price does."""
    price_per_t, dispatch = max(float(multipliers["emission_cap"][t]), 0), dispatches[t]
    unused_per_h = price_per_t * max(_spare_t_per_h(dispatch), 0)
    return Charge(price_per_t * dispatch.situation.fleet.co2_t_per_mwh, price_per_t, unused_per_h)


def _spare_t_per_h(dispatch: Dispatch) -> float:
    cap_t_per_h, rates = dispatch.situation.options.emissions.cap_t_per_h, dispatch.situation.fleet.co2_t_per_mwh
    return 0.0 if cap_t_per_h is None else cap_t_per_h - float((rates * dispatch.setpoints_mw).sum())
