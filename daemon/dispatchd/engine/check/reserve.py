"""The check of spinning reserve: it is met, also after the trip of any one unit, or an alarm says that it is not."""

from collections.abc import Mapping, Sequence

import numpy as np

from dispatchd.engine.check.bound import Charge
from dispatchd.model.arrays import Floats
from dispatchd.model.result import Dispatch
from dispatchd.model.situation import Reserve

TOLERANCE_MW = 1e-4


def faults(dispatch: Dispatch) -> list[str]:
    """A shortfall of reserve that no alarm names, if there is one."""
    reserve = dispatch.situation.reserve
    if reserve is None or any(notice.code == "reserve_short" for notice in dispatch.notices):
        return []
    shortfall_mw = _spares_mw(reserve, dispatch.setpoints_mw)[2]
    return [f"spinning reserve is {shortfall_mw:g} MW short, with no alarm"] if shortfall_mw > TOLERANCE_MW else []


def _spares_mw(reserve: Reserve, mw: Floats) -> tuple[float, Floats, float]:
    """The reserve beyond the requirement; what the others have beyond each unit's output; and the worst shortfall."""
    offers_mw = np.clip(reserve.ceiling_mw - mw, 0, reserve.most_mw)
    spare_mw, after_trip_mw = float(offers_mw.sum()) - reserve.least_mw, offers_mw.sum() - offers_mw - mw
    return spare_mw, after_trip_mw, -min(spare_mw, after_trip_mw.min() if reserve.covers_largest else 0, 0)


def charge(dispatches: Sequence[Dispatch], t: int, multipliers: Mapping[str, Floats]) -> Charge:
    """A unit pays for output that comes out of its offer. A large one also pays for having its trip covered."""
    reserve, mw = dispatches[t].situation.reserve, dispatches[t].setpoints_mw
    if reserve is None:
        return Charge(0, 0)
    cover = np.maximum(-multipliers["largest_unit"][t], 0) if reserve.covers_largest else np.zeros(len(mw))
    price = max(float(multipliers["reserve"][t]), float(cover.sum()))
    spare_mw, after_trip_mw, shortfall_mw = _spares_mw(reserve, mw)
    unused_per_h = (price - cover.sum()) * (spare_mw + shortfall_mw) + cover @ (after_trip_mw + shortfall_mw)
    # A unit's own offer is no help against its own trip.
    offer_prices = (price - cover) * (reserve.most_mw > 0)
    return Charge(cover, price, float(unused_per_h), step=(reserve.ceiling_mw - reserve.most_mw, offer_prices))
