"""Operators' orders in force. Only a command changes one, and only its own `until` ends it otherwise."""

import math
from collections.abc import Iterator

from dispatchd.model.errors import InputError
from dispatchd.model.fleet import Fleet
from dispatchd.plant.saved import Saved
from dispatchd.protocol.messages import Command


class Orders:
    """The hold, and each unit's take-out, derate and fixed output."""

    def __init__(self, saved: Saved) -> None:
        self._saved = saved
        self._orders = {key: Command.model_validate(order) for key, order in saved.recall_all("order/").items()}
        self.held_by: str | None = saved.recall("held_by")

    def hold(self, by: str | None) -> None:
        """None lifts the hold."""
        self.held_by = by
        self._saved.remember("held_by", by)

    def take(self, order: Command, fleet: Fleet, minimum_mw: float | None, now_s: float) -> None:
        """A unit has one order of each kind, and `release` ends them all. Raises `InputError` for one that is unfit.

        `minimum_mw` is what the unit's status gives, if it gives one.
        """
        _refuse_unfit(order, fleet, minimum_mw, now_s)
        if order.action == "release":
            for key in [key for key, old in self._orders.items() if old.unit == order.unit]:
                self._put(key, None)
        else:
            self._put(f"{order.unit}/{order.action}", order)

    def in_force(self, time_s: float) -> Iterator[Command]:
        return (order for order in self._orders.values() if order.until_s > time_s)

    def next_expiry_s(self, now_s: float) -> float:
        return min((order.until_s for order in self.in_force(now_s)), default=math.inf)

    def _put(self, key: str, order: Command | None) -> None:
        if order:
            self._orders[key] = order
        else:
            del self._orders[key]
        self._saved.remember(f"order/{key}", order and order.model_dump(mode="json"))


def _refuse_unfit(order: Command, fleet: Fleet, minimum_mw: float | None, now_s: float) -> None:
    if not order.unit or order.unit not in fleet.index:
        raise InputError(f"the fleet has no unit {order.unit!r}")
    unit = fleet.spec.units[fleet.index[order.unit]]
    if order.mw is not None and not unit.p_min_mw <= order.mw <= unit.p_max_mw:
        span = f"{unit.p_min_mw:g}{' to ' if unit.p_min_mw < 0 else '-'}{unit.p_max_mw:g} MW"
        raise InputError(f"{order.mw:g} MW is outside {unit.id}'s range of {span}")
    if order.action == "derate" and unit.kind == "thermal" and minimum_mw and (order.mw or 0) < minimum_mw:
        raise InputError(f"{unit.id}'s plant reports a minimum of {minimum_mw:g} MW; to stop the unit, take it out")
    if order.action == "fix" and any(low < (order.mw or 0) < high for low, high in unit.zones_mw):
        raise InputError(f"{order.mw:g} MW is inside one of {unit.id}'s prohibited zones")
    if order.until_s <= now_s:
        raise InputError("its `until` has passed")
