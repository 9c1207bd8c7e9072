"""The model of the plant: its parts, and the few things that concern more than one of them."""

from collections.abc import Mapping

import numpy as np

from dispatchd.fuel.network import Networks
from dispatchd.model.arrays import ROUNDING_MW
from dispatchd.model.errors import InputError
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import CarriedOver, Inputs, UnitState
from dispatchd.plant.forecasts.in_force import Forecasts
from dispatchd.plant.orders import Orders
from dispatchd.plant.ramps_under_way import RampsUnderWay
from dispatchd.plant.readings import Readings, built_for
from dispatchd.plant.saved import Saved
from dispatchd.plant.sent_ramps import Ramp, SentRamps
from dispatchd.plant.starting_outputs import Start, starting_outputs
from dispatchd.plant.statuses import Statuses
from dispatchd.plant.timing import Timing
from dispatchd.plant.unit_states import NAMEPLATE, is_stopped, unit_states
from dispatchd.protocol.messages import Command, DispatchDocument, UnitStatus
from dispatchd.settings.service import Settings


class Plant:
    """Everything that is known of the units and the load. From it come the inputs of each dispatch."""

    def __init__(self, settings: Settings, fleet: Fleet, networks: Networks | None, saved: Saved) -> None:
        self._settings, self._saved = settings, saved
        self.fleet, self.networks = fleet, networks
        self.forecasts = Forecasts(settings, saved)
        self.readings = Readings(settings.telemetry, fleet, saved)
        self.statuses = Statuses(saved, settings.limits.max_ahead)
        self.orders = Orders(saved)
        self.ramps = RampsUnderWay(saved)

    def inputs(self, timing: Timing, hold: bool) -> tuple[Inputs, Start]:
        """What a dispatch at this moment depends on, and where it finds the units. It changes nothing."""
        states = self.unit_states(timing.now_s)
        start = starting_outputs(self.fleet, states, self.ramps, self.readings, timing)
        inputs = Inputs(
            demand=self.forecasts.demand(timing.start_s),
            interval_h=self._settings.schedule.interval / 3600,
            reach_h=None if timing.on_time else timing.reach_s / 3600,
            last=self.ramps.sent.last,
            starting=start.outputs,
            units=states,
            ahead=() if hold else self.forecasts.ahead(timing.start_s),
            hold=hold,
            start_s=timing.start_s,
        )
        return inputs, start

    def ramps_after(self, seq: int, timing: Timing, start: Start, carried: CarriedOver) -> SentRamps:
        """The ramps as they will be if this dispatch leaves."""
        ramp = Ramp.toward(seq, timing.from_s, timing.end_s, start.position_mw, carried.setpoints_mw)
        return self.ramps.sent.with_ramp(ramp, carried, timing.now_s, start.measured, self.readings.floor_mw)

    def take_dispatch(self, timing: Timing, inputs: Inputs, start: Start, sent: SentRamps, ends_interval: bool) -> None:
        """A dispatch has left for the broker."""
        self.readings.findings = start.findings
        self.ramps.follow(sent, timing.from_s, self._settings.telemetry.fresh_for)
        if ends_interval:
            self.readings.count_misses(timing.now_s)
        if self.networks and not timing.revision:
            gcvs = {name: unit.gcv_kcal_per_kg for name, unit in inputs.units.items()}
            self.readings.keep_for_networks(gcvs, timing.now_s)

    def unit_states(self, now_s: float) -> dict[str, UnitState]:
        """How each unit differs from its nameplate, for those that differ at all."""
        statuses, orders = self.statuses.in_force(now_s), self.orders.in_force(now_s)
        return unit_states(self.fleet, self.networks, statuses, orders, self.readings, self.ramps.running(now_s), now_s)

    def next_expiry_s(self, now_s: float) -> float:
        """When a status or an order next lapses."""
        return min(self.statuses.next_expiry_s(now_s), self.orders.next_expiry_s(now_s))

    def take_status(
        self, name: str, status: UnitStatus, within_s: float, retained: bool, now_s: float, dispatched_from_s: float
    ) -> bool:
        """False for one that is no news. A bad one raises `InputError` and changes nothing.

        `within_s` is the precision of its stamp, and `dispatched_from_s` the start of the dispatch in force.
        """
        if name not in self.fleet.index:
            raise InputError(f"the fleet has no unit {name!r}")
        unit, share = self.fleet.spec.units[self.fleet.index[name]], self._settings.telemetry.plausible_share
        for key in ("p_min_mw", "p_max_mw", "fixed_mw"):
            if not share * min(unit.p_min_mw, 0) <= (mw := getattr(status, key) or 0) <= share * unit.p_max_mw:
                raise InputError(f"{key} is {mw:g}, but {name} {built_for(unit)}")
        if not self.statuses.take(name, status, within_s, retained, now_s):
            return False
        # A trip that has ended still leaves its unit at 0, unless the unit has been dispatched since.
        if status.online is False and status.until_s > min(dispatched_from_s, now_s):
            # Noted at once: it may be back before the next dispatch, and must then start from 0.
            self.readings.tripped(name, min(status.time.timestamp() + within_s, now_s), now_s)
            self.ramps.trip(self.fleet.index[name], now_s)
        return True

    def take_order(self, order: Command, now_s: float) -> None:
        """An order for one unit. One that is unfit raises `InputError` and changes nothing."""
        status = self.statuses.in_force(now_s).get(order.unit or "")
        self.orders.take(order, self.fleet, status.p_min_mw if status else None, now_s)

    def every_running_unit_is_read(self, now_s: float) -> bool:
        """Whether telemetry alone says where the units are."""
        states = self.unit_states(now_s)
        stopped = [is_stopped(unit, states.get(unit.id, NAMEPLATE)) for unit in self.fleet.spec.units]
        return bool((self.readings.usable(now_s) | stopped).all())

    def use_fleet(self, fleet: Fleet, networks: Networks | None) -> None:
        """After a reload. If the units are others, `go_on_from` must follow."""
        self.fleet, self.networks = fleet, networks
        self.readings.use_fleet(fleet)

    def go_on_from(self, sent: SentRamps, now_s: float) -> Mapping[str, float]:
        """Take over ramps, perhaps of other units. Gives the most that each unit that left may be giving."""
        self.ramps.start_over(sent.for_units(self.fleet.ids))
        most_mw = np.fmax.reduce(np.abs([*sent.position_mw(now_s), *sent.position_mw(np.inf)]))
        left = {name: mw for name, mw in zip(sent.ids, most_mw.tolist(), strict=True) if name not in self.fleet.index}
        self._saved.remember("departed", sorted({*self.departed, *left}) or None)
        return {name: mw for name, mw in left.items() if mw > ROUNDING_MW}

    @property
    def departed(self) -> list[str]:
        """The units that have left the fleet, and may still have a retained setpoint."""
        names: list[str] = self._saved.recall("departed", [])
        return names

    def forget_departed(self) -> None:
        self._saved.remember("departed", None)

    def adopt(self, heard: DispatchDocument) -> SentRamps:
        """Take another service's hold, and give the ramps of its dispatch."""
        ids, end_s = tuple(unit.id for unit in heard.units), heard.end.timestamp()
        setpoints_mw = np.array([unit.setpoint_mw for unit in heard.units])
        from_mw = np.array([[unit.ramp_from_mw for unit in heard.units]] * 3, dtype=float)
        ramp = Ramp.toward(heard.seq, end_s - max(heard.reach_s, 1e-3), end_s, from_mw, setpoints_mw)
        self.orders.hold(heard.held_by)
        self.ramps.set_outputs_unknown(False)
        return SentRamps(ids, (ramp,), CarriedOver(setpoints_mw))

    def apply_trips(self, now_s: float) -> None:
        """To ramps that were adopted from a service that may not have known of them."""
        for name in self.statuses.offline(now_s):
            if name in self.fleet.index:
                self.ramps.trip(self.fleet.index[name], now_s)
