"""Operators' orders in force, and all that may change one.

An order comes from a command. It ends at its `until`, at `release`, or when a later order of its kind replaces it.
Besides that it follows its unit through a rename, and a service that takes over the area takes it from the broker.
"""

import math
from collections.abc import Iterator, Mapping

from dispatchd.model.errors import InputError
from dispatchd.model.fleet import Fleet
from dispatchd.model.result import SCHEMA
from dispatchd.model.schema import validate
from dispatchd.model.times import iso
from dispatchd.plant.saved import Saved
from dispatchd.protocol.messages import Command, OrdersDocument
from dispatchd.protocol.wire import Document


class Orders:
    """The hold, the bias, and each unit's take-out, derate, fixed output and ignored meter."""

    def __init__(self, saved: Saved) -> None:
        self._saved = saved
        self._orders = {key: Command.model_validate(order) for key, order in saved.recall_all("order/").items()}
        self.held_by: str | None = saved.recall("held_by")
        self.bias_mw_at_last_dispatch: float = saved.recall("bias_dispatched_mw", 0.0)
        # The first release kept no time of change.
        given_s = max((order.time.timestamp() for order in self._orders.values()), default=None)
        self._changed_s: float | None = saved.recall("orders_changed_s", given_s)

    def hold(self, by: str | None, now_s: float) -> None:
        """None lifts the hold."""
        self._set_hold(by)
        self._note_change(now_s)

    def adopt_hold(self, by: str | None, dispatched_s: float) -> None:
        """The hold that another service's dispatch was made under, unless the orders have changed since."""
        if dispatched_s >= (self._changed_s or -math.inf):
            self._set_hold(by)

    def take(self, order: Command, fleet: Fleet, minimum_mw: float | None, now_s: float) -> None:
        """A unit has one order of each kind, and `release` ends them all. Raises `InputError` for one that is unfit.

        `minimum_mw` is what the unit's status gives, if it gives one.
        """
        _refuse_unfit(order, fleet, minimum_mw, now_s)
        if order.action == "release":
            for key in [key for key, old in self._orders.items() if old.unit == order.unit]:
                self._put(key, None)
        else:
            self._put(_key(order), None if order.action == "bias" and not order.mw else order)
        self._note_change(now_s)

    def adopt(self, heard: OrdersDocument) -> bool:
        """Take the orders on the broker in place of these, if an operator changed them later. Raises `InputError`."""
        if heard.changed is None or heard.changed.timestamp() <= (self._changed_s or -math.inf) + 1e-4:
            return False
        plain = (order.model_dump(mode="json", exclude_none=True) for order in heard.orders)
        orders = {_key(order): order for order in (validate(Command, each, "orders") for each in plain)}
        for key in {*self._orders, *orders}:
            self._put(key, orders.get(key))
        self._set_hold(heard.held_by)
        self._changed_s = heard.changed.timestamp()
        self._saved.remember("orders_changed_s", self._changed_s)
        return True

    def rename(self, renamed: Mapping[str, str]) -> None:
        for key, order in list(self._orders.items()):
            if order.unit and order.unit in renamed:
                moved = order.model_copy(update={"unit": renamed[order.unit]})
                self._put(key, None)
                self._put(_key(moved), self._orders.get(_key(moved), moved))

    def in_force(self, time_s: float) -> Iterator[Command]:
        return (order for order in self._orders.values() if order.until_s > time_s)

    def bias_mw(self, time_s: float) -> float:
        order = self._orders.get("/bias")
        return order.mw or 0.0 if order and order.until_s > time_s else 0.0

    def note_dispatch(self, now_s: float) -> None:
        self.bias_mw_at_last_dispatch = self.bias_mw(now_s)
        self._saved.remember("bias_dispatched_mw", self.bias_mw_at_last_dispatch or None)

    def units_under(self, action: str, time_s: float) -> list[str]:
        return [order.unit for order in self.in_force(time_s) if order.unit and order.action == action]

    def expiries_s(self, now_s: float) -> set[float]:
        """The times to come at which an order lapses."""
        return {order.until_s for order in self.in_force(now_s) if order.until}

    def document(self, area: str, fleet: Fleet, now_s: float) -> Document:
        """The payload of the `orders` topic."""
        orders = (order for order in self.in_force(now_s) if order.unit is None or order.unit in fleet.index)
        return {
            "schema": SCHEMA,
            "area": area,
            "changed": None if self._changed_s is None else iso(self._changed_s),
            "held_by": self.held_by,
            "bias_mw": self.bias_mw(now_s),
            "orders": [order.model_dump(mode="json", exclude={"code"}) for order in sorted(orders, key=_key)],
        }

    def _set_hold(self, by: str | None) -> None:
        self.held_by = by
        self._saved.remember("held_by", by)

    def _note_change(self, now_s: float) -> None:
        # Whatever the clock says, a later change has a later time.
        self._changed_s = round(max(now_s, (self._changed_s or 0) + 1e-3), 3)
        self._saved.remember("orders_changed_s", self._changed_s)

    def _put(self, key: str, order: Command | None) -> None:
        if order:
            self._orders[key] = order
        else:
            self._orders.pop(key, None)
        self._saved.remember(f"order/{key}", order and order.model_dump(mode="json", exclude={"code"}))


def described(order: Command) -> str:
    """Such as "derate to 170 MW by desk 2"."""
    return f"{order.action}{'' if order.mw is None else f' to {order.mw:g} MW'} by {order.by}"


def _key(order: Command) -> str:
    return f"{order.unit or ''}/{order.action}"


def _refuse_unfit(order: Command, fleet: Fleet, minimum_mw: float | None, now_s: float) -> None:
    if order.until_s <= now_s:
        raise InputError("its `until` has passed")
    if order.action == "bias":
        if abs(order.mw or 0) > fleet.capacity_mw:
            raise InputError(f"a bias of {order.mw:g} MW is more than the fleet's capacity of {fleet.capacity_mw:g} MW")
        return
    if not order.unit or order.unit not in fleet.index:
        raise InputError(f"the fleet has no unit {order.unit!r}; use an id from the fleet file")
    unit = fleet.spec.units[fleet.index[order.unit]]
    if order.mw is not None and not unit.p_min_mw <= order.mw <= unit.p_max_mw:
        span = f"{unit.p_min_mw:g}{' to ' if unit.p_min_mw < 0 else '-'}{unit.p_max_mw:g} MW"
        raise InputError(f"{order.mw:g} MW is outside {unit.id}'s range of {span}")
    if order.action == "derate" and unit.kind == "thermal" and minimum_mw and (order.mw or 0) < minimum_mw:
        raise InputError(f"{unit.id}'s plant reports a minimum of {minimum_mw:g} MW; to stop the unit, take it out")
    if order.action == "fix" and any(low < (order.mw or 0) < high for low, high in unit.zones_mw):
        raise InputError(f"{order.mw:g} MW is inside one of {unit.id}'s prohibited zones")
