"""Taking in forecasts in the time that the loop can spare."""

import logging
from collections.abc import Callable

from dispatchd.model.errors import InputError
from dispatchd.service import intake
from dispatchd.service.counts import PROBLEMS_IN_AN_ALARM
from dispatchd.service.forecasts.steps import Steps
from dispatchd.service.forecasts.waiting import Arrived
from dispatchd.service.inbox import Inbox
from dispatchd.service.state import State

log = logging.getLogger("dispatchd")


class Merging:
    """One forecast at a time, in the order that they came. `commit` writes what the journal has waiting."""

    def __init__(self, state: State, inbox: Inbox, commit: Callable[[], None]) -> None:
        self._state, self._inbox, self._commit = state, inbox, commit
        self._steps: Steps[None] | None = None
        self._long = False

    @property
    def busy(self) -> bool:
        return bool(self._steps or self._inbox.forecasts or self._state.forecasts.unjournalled)

    def work(self, budget_s: float, *, give_way: bool = False) -> None:
        """Go on for so long at most. With `give_way`, a dispatch may be due, and a long forecast gets one step."""
        clock = self._state.clock
        until_s = clock.steady_s() + budget_s
        # Those that come meanwhile wait for the next call, or a steady stream would keep the loop here.
        left = len(self._inbox.forecasts) + bool(self._steps) + self._state.forecasts.unjournalled
        while left and (steps := self._steps or self._begin()):
            try:
                if next(steps) == "commit":
                    self._commit()
            except StopIteration:
                self._steps, left = None, left - 1
            except Exception as error:
                self._steps, left = None, left - 1
                log.exception("a forecast could not be merged")
                self._state.alarms.raise_("cycle_failed", f"a forecast could not be merged: {error}")
            if clock.steady_s() > until_s or (give_way and self._long):
                return

    def _begin(self) -> Steps[None] | None:
        state = self._state
        if state.forecasts.unjournalled:
            self._steps, self._long = state.forecasts.journal_again(state.clock.now_s()), False
        elif arrived := self._inbox.forecasts.take():
            self._steps, self._long = self._merge(arrived), arrived.long
        return self._steps

    def _merge(self, arrived: Arrived) -> Steps[None]:
        state = self._state
        try:
            taken = yield from state.forecasts.take(arrived.payload, arrived.retained, state.setup, state.slot().now_s)
        except InputError as error:
            problems = (problem.removeprefix("forecast: ") for problem in error.problems[:PROBLEMS_IN_AN_ALARM])
            self._inbox.reject(f"forecast: {'; '.join(problems)}")
            return
        if taken:
            intake.take_forecast(state, taken)
