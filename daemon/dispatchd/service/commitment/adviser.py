"""When advice is worked out, and when it is published. The loop never waits for it."""

import logging
import math
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, field

from dispatchd.journal.sent_dispatch import SentDispatch
from dispatchd.model.errors import DispatchError
from dispatchd.model.times import interval_start_s
from dispatchd.plant.commitment_inputs import commitment_inputs, fixed_outputs_mw
from dispatchd.plant.on_times import ON_TIMES, OnTimes
from dispatchd.plant.plant import Plant
from dispatchd.plant.saved import Saved
from dispatchd.processes.child_main import give_way_to_dispatches
from dispatchd.processes.child_process import START_LIMIT_S, ChildError, ChildProcess
from dispatchd.protocol.wire import Document, Message
from dispatchd.service.alarms import Alarms
from dispatchd.service.clock import Clock
from dispatchd.service.commitment.request import Advice, Request
from dispatchd.service.dispatcher import Dispatcher
from dispatchd.service.leadership import Leadership
from dispatchd.service.link import Link
from dispatchd.settings.service import Settings

log = logging.getLogger("dispatchd")

LOOK_EVERY_S = 0.5
OVERRUN_S = 120.0
"""Beyond its time limit, a search may take this long to find a first schedule, check it and price it."""
RETRY_S = 30.0


@dataclass
class Adviser:
    """It owns the units' on and off times, the search under way, and the latest advice."""

    settings: Settings
    plant: Plant
    dispatcher: Dispatcher
    leadership: Leadership
    link: Link
    clock: Clock
    alarms: Alarms
    counters: Counter[str]
    saved: Saved
    in_a_process: bool
    """Else each search is waited for, as a clock that does not run by itself needs."""
    _advice: Advice | None = field(default=None, init=False)
    _search: Future[Advice] | None = field(default=None, init=False)
    _child: ChildProcess | None = field(default=None, init=False)
    _asked_about: object = field(default=None, init=False)
    _published_after: int | None = field(default=None, init=False)
    _look_at_s: float = field(default=-math.inf, init=False)
    _retry_at_s: float = field(default=-math.inf, init=False)

    def __post_init__(self) -> None:
        if not self.settings.commitment_intervals:
            # Nobody keeps them up, so they would be wrong by the time that advice is wanted again.
            self.saved.remember(ON_TIMES, None)
        self._on_times = OnTimes(self.saved)

    @property
    def shown(self) -> Document | None:
        """For the console. It has only a `version` while advice is wanted and there is none."""
        if not self.settings.commitment_intervals:
            return None
        return (
            self._advice.shown if self._advice and self.clock.now_s() < self._advice.end_s else {"version": "none yet"}
        )

    def step(self, revising: bool) -> None:
        """Nothing is begun while the dispatch in force is about to be revised."""
        steady_s = self.clock.steady_s()
        if not (self.settings.commitment_intervals and self.leadership.leading) or steady_s < self._look_at_s:
            return
        self._look_at_s = steady_s + LOOK_EVERY_S
        try:
            self._keep_up(revising)
        except Exception as error:
            if not isinstance(error, ChildError | DispatchError):
                log.exception("advice on commitment failed")
            self._end_search()
            self._asked_about, self._retry_at_s = None, steady_s + RETRY_S
            cause = f"its process {error}" if isinstance(error, ChildError) else str(error) or type(error).__name__
            self.alarms.raise_("commitment_failed", f"there is no new advice on starts and stops: {cause}")
        self._publish()

    def step_clock(self, step_s: float) -> None:
        self._on_times.step_clock(step_s)

    def close(self) -> None:
        if self._child:
            self._child.close()

    def _keep_up(self, revising: bool) -> None:
        now_s, current = self.clock.now_s(), self.dispatcher.current
        if self._on_times.observe(self.plant, now_s):
            # What is being worked out counts on units that are no longer as they were.
            self._end_search()
            self._asked_about = None
        is_in_force = current and current.setup == self.dispatcher.setup.digest and now_s < current.end_s
        if current and is_in_force and not (self._search or revising) and self.clock.steady_s() >= self._retry_at_s:
            self._ask_if_due(current, now_s)
        if self._search and self._search.done():
            self._advice, self._published_after = self._search.result(), None
            self._end_search()
            self.alarms.clear("commitment_failed")

    def _ask_if_due(self, current: SentDispatch, now_s: float) -> None:
        """Before each interval of commitment, and after any forecast, status, order, reload or stuck unit."""
        settings, step_s = self.settings, self.settings.commitment_interval_s
        news = [self.counters[kind] for kind in ("forecasts", "statuses", "commands")]
        not_following = [*fixed_outputs_mw(current.document)]
        about = interval_start_s(current.end_s, step_s, settings.schedule.offset), current.setup, news, not_following
        if about == self._asked_about:
            return
        self._asked_about = about
        if given := commitment_inputs(settings, self.plant, self._on_times, current.document, current.end_s, now_s):
            times, setup_text = (now_s, current.end_s, step_s), self.dispatcher.setup.text
            limits = settings.commitment.gap, settings.commitment.time_limit
            self._begin(Request(settings.area, current.seq, *times, *limits, setup_text, given))

    def _begin(self, request: Request) -> None:
        if not self.in_a_process:
            self._search = Future()
            self._search.set_result(request.answer())
            return
        # A process for each search: HiGHS can be stopped only by ending it, and between searches it holds no memory.
        self._child = child = ChildProcess("commitment", self.settings.limits.solver_memory_mb)
        child.submit(give_way_to_dispatches, limit_s=START_LIMIT_S)
        self._search = child.submit(Request.answer, request, limit_s=request.time_limit_s + OVERRUN_S)

    def _end_search(self) -> None:
        if self._child:
            self._child.close(wait=False)
        self._search = self._child = None

    def _publish(self) -> None:
        """When it is new, and whenever the broker may have been without it."""
        advice, comebacks = self._advice, self.leadership.comebacks
        if advice and self._published_after != comebacks and (left_s := advice.end_s - self.clock.now_s()) > 0:
            sent = self.link.publish([Message("commitment", advice.payload, retain=True, expiry_s=math.ceil(left_s))])
            self._published_after = comebacks if sent else None
