"""The forecasts in force."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import takewhile

import numpy as np

from dispatchd.engine.refusal import refuse_unsupported
from dispatchd.model.errors import InputError
from dispatchd.model.forecast import MAX_POINTS, Forecast
from dispatchd.model.inputs import Demand
from dispatchd.model.times import iso
from dispatchd.service.counts import PROBLEMS_IN_AN_ALARM
from dispatchd.service.forecasts import stored
from dispatchd.service.forecasts.message import BATCH_POINTS, ForecastMessage
from dispatchd.service.forecasts.points import Points
from dispatchd.service.forecasts.spans import STEP_POINTS, Spans
from dispatchd.service.forecasts.steps import Steps, finish
from dispatchd.service.forecasts.unit_values import UnitNumbers, count_unit_values, in_batches
from dispatchd.service.journal import Journal
from dispatchd.service.link import encode
from dispatchd.service.settings import Settings
from dispatchd.service.setup import Setup, digest_of

MAX_UNIT_VALUES = 5_000_000
"""Ceilings and outages in force together. It is more than a message of 16 MB can hold."""


@dataclass
class Taken:
    """What there is to tell of a forecast that was merged."""

    issued_s: float = 0.0
    points: int = 0
    mended: list[str] = field(default_factory=list)
    """What was mended in the first batch of points that needed it."""
    more_mended: bool = False

    def add(self, batch: Forecast) -> None:
        self.points += len(batch.points)
        if not self.more_mended and (warnings := batch.warnings()):
            self.more_mended = bool(self.mended) or len(warnings) > PROBLEMS_IN_AN_ALARM
            self.mended = self.mended or warnings[:PROBLEMS_IN_AN_ALARM]


class Forecasts:
    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings, self._schedule, self._journal = settings, settings.schedule, journal
        self._numbers = UnitNumbers()
        self.unjournalled = False
        """The journal was begun anew, and `journal_again` is due."""
        self._put_in_force(self._restored())

    def take(self, payload: bytes, retained: bool, setup: Setup, now_s: float) -> Steps[Taken | None]:
        """Merge a forecast, or raise `InputError` and change nothing. None for a retained one that is no news.

        What is in force changes only in the last step.
        """
        digest = digest_of(payload)
        # Merging it again would put it back on top of a later message with the same time of issue.
        if retained and stored.is_in_force(self._journal, digest):
            return None
        message, taken = ForecastMessage(payload, len(setup.fleet)), Taken()
        added = yield from self._read(message, lambda batch: self._admit(batch, setup, taken))
        self._settings.limits.refuse_future("forecast", message.issued_s, now_s)
        if added.end_s[-1] <= now_s:
            if retained:
                return None
            raise InputError("all of its points have ended")
        # Past points go only here, so a clock that leaps forward and comes back loses none.
        spans = (yield from self._spans.merged(added)).since(self._keep_from_s(now_s))
        yield from _refuse_too_many(spans)
        issues_s = np.unique(spans.issued_s[np.diff(spans.issued_s, prepend=-1) != 0]).tolist()
        yield from stored.write(self._journal, now_s, message.issued_s, digest, payload)
        self._journal.remember(stored.ISSUES, issues_s)
        self._put_in_force(spans)
        taken.issued_s = message.issued_s
        return taken

    def journal_again(self, now_s: float) -> Steps[None]:
        """For a journal that was begun anew: what is still in force of each issue."""
        self.unjournalled = False
        for rows in in_batches(self._spans.units, 2 * BATCH_POINTS, STEP_POINTS):
            batch = self._spans[rows]
            for issued_s in np.unique(batch.issued_s).tolist():
                points = [self._as_point(batch, row) for row in np.flatnonzero(batch.issued_s == issued_s).tolist()]
                payload = encode({"issued_at": iso(issued_s), "points": points})
                yield from stored.write(self._journal, now_s, issued_s, digest_of(payload), payload)
            yield "commit"

    def demand(self, start_s: float) -> Demand | None:
        return self._demand(start_s)

    def ahead(self, start_s: float) -> tuple[Demand, ...]:
        """The intervals after the one at `start_s`, as far as the look-ahead and the forecast both go."""
        steps = range(1, self._schedule.look_ahead + 1)
        demands = (self.demand(start_s + step * self._schedule.interval) for step in steps)
        return tuple(filter(None, takewhile(bool, demands)))

    def age_s(self, start_s: float, now_s: float) -> float | None:
        """Of the oldest forecast that covers any of an interval; None if none does."""
        spans = self._spans.covering(start_s, start_s + self._schedule.interval)
        return round(max(now_s - float(spans.issued_s.min()), 0.0), 3) if spans else None

    def _put_in_force(self, spans: Spans) -> None:
        schedule, numbers = self._schedule, self._numbers

        # The loop asks for an interval several times, and it may hold a great many points.
        @lru_cache(schedule.look_ahead + 2)
        def demand(start_s: float) -> Demand | None:
            return spans.demand(start_s, start_s + schedule.interval, schedule.load_target, numbers)

        self._spans, self._demand = spans, demand

    def _restored(self) -> Spans:
        spans, keep_from_s = Spans(), self._keep_from_s(stored.last_taken_s(self._journal))
        for payload in stored.payloads(self._journal):
            added = finish(self._read(ForecastMessage(payload), lambda _: None))
            spans = finish(spans.merged(added.since(keep_from_s)))
        return spans

    def _read(self, message: ForecastMessage, admit: Callable[[Forecast], None]) -> Steps[Spans]:
        points = Points(self._numbers)
        for batch in message.batches():
            admit(batch)
            points.add(batch.points)
            yield None
        return (yield from points.spans(message.issued_s, self._schedule.interval))

    def _admit(self, batch: Forecast, setup: Setup, taken: Taken) -> None:
        if misfits := batch.misfits(setup.fleet, net_load=self._settings.forecast.net_load):
            raise InputError(*misfits)
        if any(point.reserve_mw for point in batch.points):
            refuse_unsupported(setup.fleet, setup.options, forecast_reserve=True)
        taken.add(batch)

    def _keep_from_s(self, now_s: float) -> float:
        return self._schedule.start_s(now_s) - self._schedule.interval

    def _as_point(self, spans: Spans, row: int) -> dict[str, object]:
        available_mw, offline = self._numbers.unpack(spans.units[row])
        return {
            "start": iso(spans.start_s[row]),
            "end": iso(spans.end_s[row]),
            "load_mw": spans.load_mw[row],
            "reserve_mw": None if math.isnan(spans.reserve_mw[row]) else spans.reserve_mw[row],
            "available_mw": available_mw,
            "offline": offline,
        }


def _refuse_too_many(spans: Spans) -> Steps[None]:
    if len(spans) > MAX_POINTS:
        raise InputError(f"together with those in force it has more than {MAX_POINTS:,} points")
    unit_values = 0
    for row in range(0, len(spans), 10 * STEP_POINTS):
        unit_values += count_unit_values(spans.units[row : row + 10 * STEP_POINTS])
        yield None
    if unit_values > MAX_UNIT_VALUES:
        raise InputError(f"together with those in force it has more than {MAX_UNIT_VALUES:,} ceilings and outages")
