"""What is wrong with a gateway's file as a whole: points that overlap, and units that the fleet or a register lacks."""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

from dispatchd.files.fleet import load_fleet
from dispatchd.files.text import Warn
from dispatchd.gateway.config.links import AnyLink, UnitPoints
from dispatchd.gateway.config.points import TWO_STATE, ModbusPoint, OpcUaPoint, Point, Signal, UnfitValueError
from dispatchd.gateway.config.settings import GatewaySettings, load_gateway
from dispatchd.gateway.drivers import missing_extra
from dispatchd.model.errors import InputError
from dispatchd.model.schema import MAX_PROBLEMS, nearest_key

Ranges = dict[str, tuple[float, float]]
"""By unit, its lowest and highest output in MW. The lowest is 0, a stopped unit's, unless the unit can consume."""

COARSEST_SHARE = 0.02
"""A count that is a larger share of the unit's maximum is more likely a wrong scale than a coarse device."""


def load_checked(path: Path, warn: Warn) -> tuple[GatewaySettings, Ranges]:
    """The gateway's settings, and its units' ranges if it names a fleet. Raises `InputError` with every problem."""
    settings = load_gateway(path, warn)
    problems, ranges = [*_repeats(settings.links), *_overlaps(settings.links)], {}
    doubts = list(_doubtful_addresses(settings.links))
    if settings.fleet:
        units = load_fleet(settings.fleet, warn=warn).spec.units
        ranges = {unit.id: (min(unit.p_min_mw, 0.0), unit.p_max_mw) for unit in units}
        for link in settings.links:
            for unit in link.units:
                problems += (f"{link.label}: {unit.id}: {problem}" for problem in _misfits(unit, ranges))
                doubts += (f"{link.label}: {unit.id}: {doubt}" for doubt in _coarse_points(unit, ranges))
    else:
        doubts.append('units and ranges are not checked; name the service\'s fleet file, as in fleet = "fleet.toml"')
    for doubt in doubts[:MAX_PROBLEMS]:
        warn(f"{path}: {doubt}")
    if problems:
        more = [f"and {len(problems) - MAX_PROBLEMS} more problems"] * (len(problems) > MAX_PROBLEMS)
        raise InputError(*(f"{path}: {problem}" for problem in problems[:MAX_PROBLEMS] + more))
    return settings, ranges


def missing_here(settings: GatewaySettings) -> Iterator[str]:
    """Extras and secrets, which may well exist only where the gateway runs."""
    for protocol in dict.fromkeys(link.protocol for link in settings.links):
        if advice := missing_extra(protocol):
            yield advice
    for table in settings.mqtt, *settings.links:
        for key, value in table:
            if isinstance(value, Path) and not value.is_file():
                yield f"{getattr(table, 'label', 'mqtt')}: {key}: there is no file {str(value)!r}"


def _repeats(links: Sequence[AnyLink]) -> Iterator[str]:
    link_of: dict[str, AnyLink] = {}
    for index, link in enumerate(links):
        if link.label in [earlier.label for earlier in links[:index]]:
            yield f"two links are called {link.label!r}; join them, or give each a name"
        for unit in link.units:
            if unit.id in link_of:
                yield f"{link.label}: {unit.id} is given twice, first on {link_of[unit.id].label}"
            link_of.setdefault(unit.id, link)


def _overlaps(links: Sequence[AnyLink]) -> Iterator[str]:
    """Units may share a two-state point, such as a station's one remote switch. Nothing else may be shared."""
    owners: dict[Hashable, tuple[str, Signal, Point]] = {}
    for link in links:
        for unit in link.units:
            for signal, point in unit.points.items():
                mine = (unit.id, signal, point)
                met = [owners.setdefault((link.protocol, link.address, cell), mine) for cell in point.cells()]
                for name, other_signal, other in sorted(set(met) - {mine}, key=lambda owner: owner[:2]):
                    if not (signal in TWO_STATE and other_signal == signal and other.place == point.place):
                        theirs = f"the {other_signal} of {name} ({other.place})"
                        yield f"{link.label}: the {signal} of {unit.id} ({point.place}) overlaps {theirs}"


def _misfits(unit: UnitPoints[Point], ranges: Ranges) -> Iterator[str]:
    if unit.id not in ranges:
        by_lower_case = {name.lower(): name for name in ranges}
        yield f"the fleet has no such unit; the nearest is {by_lower_case[nearest_key(unit.id, list(by_lower_case))]!r}"
        return
    for signal, point in _power_points(unit):
        # A station sends a measured value in the type of its own choice, unless the file states one.
        if number_type := point.number_type:
            try:
                for limit_mw in ranges[unit.id]:
                    point.raw_of(limit_mw, number_type)
            except UnfitValueError as error:
                yield f"{signal}: {error}; change its type or scale"


def _coarse_points(unit: UnitPoints[Point], ranges: Ranges) -> Iterator[str]:
    for signal, point in _power_points(unit):
        is_counted = point.number_type and point.number_type.is_whole
        if is_counted and unit.id in ranges and abs(point.per_count) > COARSEST_SHARE * ranges[unit.id][1] > 0:
            yield f"{signal}: one count is {abs(point.per_count):g} MW of its {ranges[unit.id][1]:g}; check the scale"


def _power_points(unit: UnitPoints[Point]) -> list[tuple[Signal, Point]]:
    return [(signal, point) for signal, point in unit.points.items() if signal in ("setpoint", "output", "readback")]


def _doubtful_addresses(links: Sequence[AnyLink]) -> Iterator[str]:
    for link in links:
        points = [point for unit in link.units for point in unit.points.values()]
        addresses = [p.address for p in points if isinstance(p, ModbusPoint) and not p.is_one_bit_table]
        if addresses and all(30_001 <= address <= 49_999 for address in addresses):
            yield f"{link.label}: addresses count from 0, so a manual's 40001 is holding 0 and its 30001 is input 0"
        if any(isinstance(point, OpcUaPoint) and point.node.startswith("ns=") for point in points):
            yield f"{link.label}: after a restart of the server, ns= may mean another namespace; use nsu= and its URI"
