"""The service's one thread: take in what has come, dispatch if that is due, report."""

import logging
import math
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from dispatchd.model.errors import InputError
from dispatchd.service import commands, delivery, intake, recovery, store
from dispatchd.service.agenda import Agenda
from dispatchd.service.alarms import BRIEF_S
from dispatchd.service.clock import Clock
from dispatchd.service.counts import PROBLEMS_IN_AN_ALARM
from dispatchd.service.cycle import run_cycle
from dispatchd.service.folder import Claim
from dispatchd.service.inbox import Disconnected, Event, Exported, Inbox, Receipt, Received, Rejected, Report
from dispatchd.service.journal import JournalError
from dispatchd.service.link import Link, Message, encode
from dispatchd.service.merging import Merging
from dispatchd.service.messages import Command, CommandAck, DispatchDocument, ServiceStatus, UnitStatus
from dispatchd.service.presence import Presence
from dispatchd.service.settings import Settings
from dispatchd.service.setup import Setup
from dispatchd.service.view import Health, View
from dispatchd.service.watch import Watch

log = logging.getLogger("dispatchd")

IDLE_S = 0.2
BUSY_S = 0.02
MERGE_S = 0.03
MERGE_PAUSE_S = 0.003
"""A long forecast is merged in spells of `MERGE_S`. The pause between them lets the network's threads run freely."""
MERGE_SWITCH_S = 0.0005
"""Python's switch interval meanwhile. A network thread waits that long for its turn after each read."""


class Service:
    def __init__(self, settings: Settings, setup: Setup, clock: Clock, link: Link) -> None:
        with ExitStack() as stack:
            claim = Claim(settings.state_dir)
            stack.callback(claim.release)
            self.state = state = recovery.restore(settings, setup, clock, link, claim)
            stack.callback(state.journal.close)
            self.close = stack.pop_all().close
        self.inbox = Inbox(settings.limits, clock, setup.fleet)
        self.presence = Presence(settings, clock, link, self.inbox, state.alarms)
        patience_s = 30 + 3 * settings.time_limit_s + 2 * settings.mqtt.timeout
        self.view = View(settings.area, partial(store.recent, settings.state_dir), patience_s)
        self._agenda, self._watch = Agenda(state, self.presence), Watch(state, self.presence)
        self._merging = Merging(state, self.inbox, self._watch.keep_journal)
        self._acks: list[CommandAck] = []
        self._stopping = False
        self._watched_s = -math.inf

    def run(self) -> None:
        """Until the inbox is told to stop."""
        usual_switch_s = sys.getswitchinterval()
        while not self._stopping:
            sys.setswitchinterval(MERGE_SWITCH_S if self._merging.busy else usual_switch_s)
            self.step()
            busy = self.state.revisions.pending if self.presence.settled else self.presence.connected
            self.inbox.wait(MERGE_PAUSE_S if self._merging.busy else BUSY_S if busy else IDLE_S)
        sys.setswitchinterval(usual_switch_s)
        self.presence.leave()
        self.keep_what_came()
        self.view.show(replace(self.view.snapshot, state="stopped", ready=Health(False, "stopped")))

    def keep_what_came(self) -> None:
        """On the way out: the broker will not send again what it has handed over."""
        self._take_in()
        self._merging.work(math.inf)
        self._watch.keep_journal()

    def step(self) -> None:
        self._take_in()
        self.presence.keep_up(self.state.held_by)
        dispatched = not self._stopping and self._dispatch_if_due()
        self._report(dispatched)
        self._merging.work(self._spare_s(MERGE_S), give_way=self.presence.leading and self.state.revisions.pending)

    def _dispatch_if_due(self) -> bool:
        state, agenda, overruns = self.state, self._agenda, self.state.overruns
        try:
            if not agenda.reason(state.slot()):
                agenda.restate()
                return False
            if not self.presence.confirm(state.held_by):
                return False
            self._take_in()  # The broker's answer comes after whatever it had for us.
            slot = state.slot()
            if (reason := agenda.reason(slot)) and run_cycle(state, slot, reason):
                agenda.dispatched()
                state.alarms.clear("cycle_failed")
                state.alarms.clear("journal_failed")
                return True
            if not reason or state.overruns > overruns or state.clock.now_s() >= slot.end_s:
                self.inbox.post("tick")  # Overtaken by events, so look again at once.
                return False
        except Exception as error:
            code = "journal_failed" if isinstance(error, JournalError) else "cycle_failed"
            if code == "cycle_failed" and code not in state.alarms:
                log.exception("a cycle failed")
            state.counters["cycle_errors"] += 1
            state.alarms.raise_(code, f"nothing was published: {str(error) or type(error).__name__}")
        agenda.put_off()
        return False

    def _take_in(self) -> None:
        state, catching_up = self.state, False
        if step_s := state.clock.stepped_s():
            intake.take_clock_step(state, step_s)
        self._take_readings()  # A trip sets aside the readings that came before it.
        for event in self.inbox.take():
            catching_up |= event == "connected"
            try:
                self._handle(event)
            except Exception as error:
                log.exception("an event could not be handled")
                state.alarms.raise_("cycle_failed", f"an event could not be handled: {error}")
        # After a connection, the short forecasts that the broker had kept all come before the first dispatch.
        self._merging.work(math.inf if catching_up else self._spare_s(0.1), give_way=True)
        self._take_readings()

    def _spare_s(self, most_s: float) -> float:
        """How long merging may keep the loop, while a dispatch that falls due is still on time."""
        return min(self.state.settings.schedule.grace_s / 4, most_s)

    def _take_readings(self) -> None:
        readings = self.inbox.take_readings()
        self.state.readings.take(readings, self.state.clock.now_s())
        self.state.counters["readings"] += len(readings)

    def _handle(self, event: Event) -> None:
        state = self.state
        match event:
            case Received():
                try:
                    self._receive(event)
                except InputError as error:
                    topic = f"units/{event.unit}/status"
                    self.inbox.reject(f"{topic}: {'; '.join(error.problems[:PROBLEMS_IN_AN_ALARM])}", topic)
            case Rejected(message, unit):
                state.counters["messages_rejected"] += 1
                state.alarms.raise_("message_rejected", message, unit, for_s=BRIEF_S, again=True)
            case Receipt(seq, refused_topics):
                delivery.settle(state, seq, refused_topics)
            case Report(code, None):
                state.alarms.clear(code)
            case Report(code, str(message), for_s):
                state.alarms.raise_(code, message, for_s=for_s)
            case Exported(entry):
                state.journal.remember("exported", entry)
            case Disconnected():
                self.presence.on_disconnected(event)
            case "connected":
                self.presence.on_connected()
                log.info("connected to the broker")
            case "reload":
                intake.reload_fleet(state)
                self.inbox.fleet = state.setup.fleet
            case "stop":
                self._stopping = True

    def _receive(self, received: Received) -> None:
        state = self.state
        match message := received.message:
            case UnitStatus():
                intake.take_status(state, message, received)
            case Command():
                self._acks.append(commands.obey(state, message, received.retained))
            case ServiceStatus():
                self.presence.hear(message, received.retained)
            case DispatchDocument():
                recovery.hear_dispatch(state, message, received.payload, received.retained, self.presence.standing_by)

    def _report(self, dispatched: bool) -> None:
        state, presence, steady_s = self.state, self.presence, self.state.clock.steady_s()
        if dispatched or steady_s >= self._watched_s + IDLE_S:
            self._watched_s = steady_s
            count, last = self.inbox.take_unreported()
            if count:
                state.counters["messages_rejected"] += count
                state.alarms.raise_(
                    "message_flood", f"too many bad messages to report each; the last: {last}", for_s=BRIEF_S
                )
            self._watch.raise_conditions()
            self._watch.sample(dispatched)
        self._watch.keep_journal()
        if presence.settled:
            # Answers wait until here so that what they confirm is on disk. A standby leaves the talking to the other.
            alarms = [alarm for alarm in state.alarms.unsent() if presence.leading or alarm["code"] == "area_conflict"]
            messages = [Message("command/ack", encode(ack.model_dump())) for ack in self._acks if presence.leading]
            messages += [Message("alarms", encode(alarm)) for alarm in alarms]
            if not messages or state.link.publish(messages):
                self._acks.clear()
                state.alarms.sent()
        self.view.show(self._watch.snapshot())
