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


def _offers_mw(reserve: Reserve, mw: Floats) -> tuple[Floats, Floats]:
    """What each unit offers, and what a store gives beyond what it can sustain."""
    energy_mw = np.inf if reserve.sustained_mw is None else reserve.sustained_mw - mw
    return np.clip(np.minimum(reserve.ceiling_mw - mw, energy_mw), 0, reserve.most_mw), np.maximum(
        0 * mw - energy_mw, 0
    )


def _spares_mw(reserve: Reserve, mw: Floats) -> tuple[float, Floats, float]:
    """The reserve beyond the requirement; what the others have beyond each unit's output; and the worst shortfall."""
    offers_mw, unsustained_mw = _offers_mw(reserve, mw)
    total_mw = float(offers_mw.sum() - unsustained_mw.sum())
    spare_mw, after_trip_mw = total_mw - reserve.least_mw, total_mw - offers_mw - mw
    return spare_mw, after_trip_mw, -min(spare_mw, after_trip_mw.min() if reserve.covers_largest else 0, 0)


def charge(dispatches: Sequence[Dispatch], t: int, multipliers: Mapping[str, Floats]) -> Charge:
    """A unit pays for output that comes out of its offer. A large one also pays for having its trip covered."""
    reserve, mw = dispatches[t].situation.reserve, dispatches[t].setpoints_mw
    if reserve is None:
        return Charge(0, 0)
    cover = np.maximum(-multipliers["largest_unit"][t], 0) if reserve.covers_largest else np.zeros(len(mw))
    sustain = np.maximum(-multipliers["sustained"][t], 0) if "sustained" in multipliers else np.zeros(len(mw))
    price = max(float(multipliers["reserve"][t]), float(cover.sum()), float(sustain.max()))
    spare_mw, after_trip_mw, shortfall_mw = _spares_mw(reserve, mw)
    unused_per_h = (price - cover.sum()) * (spare_mw + shortfall_mw) + cover @ (after_trip_mw + shortfall_mw)
    # A unit's own offer is no help against its own trip.
    offer_prices = np.maximum(price - cover - sustain, 0) * (reserve.most_mw > 0)
    if reserve.sustained_mw is not None:
        # A store is paid both for its headroom and for its energy, which comes to no less than its offer earns.
        offers_mw, unsustained_mw = _offers_mw(reserve, mw)
        headroom_mw = np.clip(reserve.ceiling_mw - mw, 0, reserve.most_mw)
        energy_mw = np.where(np.isfinite(reserve.sustained_mw), reserve.sustained_mw - mw, 0)
        unused_per_h += offer_prices @ headroom_mw + sustain @ energy_mw
        unused_per_h -= (price - cover) @ offers_mw - price * unsustained_mw.sum()
    return Charge(
        cover + sustain, price, float(unused_per_h), step=(reserve.ceiling_mw - reserve.most_mw, offer_prices)
    )
