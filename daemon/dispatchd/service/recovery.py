"""Picking up where the last process, or another service, left off."""

import json
import sqlite3
from collections import Counter

import numpy as np

from dispatchd.model.inputs import CarriedOver
from dispatchd.service import delivery
from dispatchd.service.alarms import BRIEF_S, LONG_S, Alarms
from dispatchd.service.anchors import Travel
from dispatchd.service.clock import Clock
from dispatchd.service.folder import Claim
from dispatchd.service.forecasts import Forecasts
from dispatchd.service.journal import Journal
from dispatchd.service.link import Link
from dispatchd.service.messages import DispatchDocument
from dispatchd.service.readings import Readings
from dispatchd.service.revisions import Revisions
from dispatchd.service.settings import Settings
from dispatchd.service.setup import Setup
from dispatchd.service.slot import Standing
from dispatchd.service.state import State
from dispatchd.service.track import Ramp, Track
from dispatchd.service.units import NAMEPLATE, Units, is_stopped


def restore(settings: Settings, setup: Setup, clock: Clock, link: Link, claim: Claim) -> State:
    journal = Journal(settings.state_dir)
    journal.belong_to(settings.area)
    try:
        state = _read(settings, setup, clock, link, claim, journal)
    except (ValueError, LookupError, TypeError, sqlite3.DatabaseError) as error:
        # SQLite checks its own structure, and not the text that it holds.
        journal.begin_anew(f"its contents cannot be read: {type(error).__name__}")
        state = _read(settings, setup, clock, link, claim, journal)
    if journal.damage or state.seq < claim.seq:
        lost = f"the journal ends at dispatch {state.seq}, but this folder has reached {claim.seq}"
        advice = "send forecasts, statuses and operators' orders again"
        state.alarms.raise_("journal_damaged", f"{journal.damage or lost}; {advice}", for_s=LONG_S, again=True)
        journal.damage, state.standing, state.seq = None, None, claim.seq
        journal.remember("seq", state.seq)
        state.track = Track(setup.fleet.ids)
        state.keep_blind(True)
    delivery.fit_to_fleet(state, state.track)
    if state.standing:
        delivery.raise_notices(state, state.standing)
    return state


def _read(settings: Settings, setup: Setup, clock: Clock, link: Link, claim: Claim, journal: Journal) -> State:
    counters: Counter[str] = Counter()
    track = Track.from_plain(journal.recall("track", {"ids": []}))
    record = next(journal.reader.records(newest_first=True, sent=True), None)
    standing = Standing.from_record(record) if record else None
    if (adopted := journal.recall("adopted")) and (not record or adopted["seq"] > record.seq):
        standing = Standing(adopted, None, None, None, "acknowledged")
    return State(
        settings=settings,
        clock=clock,
        link=link,
        claim=claim,
        journal=journal,
        counters=counters,
        alarms=Alarms(clock, journal, counters),
        setup=setup,
        forecasts=Forecasts(settings, journal),
        units=Units(journal, settings.limits.max_ahead),
        readings=Readings(settings.telemetry, setup.fleet, journal),
        revisions=Revisions(clock),
        track=track,
        travel=Travel(track),
        standing=standing if track.last else None,
        seq=journal.recall("seq", 0),
        held_by=journal.recall("held_by"),
        blind=journal.recall("blind", False),
        recent_commands_s=journal.recall_all("command/"),
    )


def hear_dispatch(state: State, heard: DispatchDocument, payload: bytes, retained: bool, standing_by: bool) -> None:
    """A dispatch on the broker is proof that its setpoints got there, whoever sent it."""
    standing = state.standing
    if heard.area != state.settings.area:
        return
    if heard.seq > state.seq or (state.blind and heard.seq == state.seq):
        _adopt(state, heard, payload)
        if not standing_by:
            message = f"the broker has dispatch {heard.seq}, which the journal lacks; units ramp from its setpoints"
            state.alarms.raise_("dispatch_adopted", message, for_s=BRIEF_S)
    elif retained and standing and (heard.seq, heard.time.timestamp()) == (standing.document["seq"], standing.made_s):
        delivery.settle(state, heard.seq)


def can_see(state: State, now_s: float) -> bool:
    """Whether it is known where the units are. After a lost journal, telemetry from all that run will do."""
    if not state.blind:
        return True
    states = state.unit_states(now_s)
    stopped = [is_stopped(unit, states.get(unit.id, NAMEPLATE)) for unit in state.setup.fleet.spec.units]
    if (state.readings.usable(now_s) | stopped).all():
        stop_waiting(state, now_s)
    return not state.blind


def stop_waiting(state: State, now_s: float) -> None:
    """Go on without the lost record."""
    # With no trace of the last number, the time is one that no dispatch can have had.
    state.seq = state.seq or int(now_s)
    state.journal.remember("seq", state.seq)
    state.keep_blind(False)


def _adopt(state: State, heard: DispatchDocument, payload: bytes) -> None:
    ids, end_s = tuple(unit.id for unit in heard.units), heard.end.timestamp()
    setpoints_mw = np.array([unit.setpoint_mw for unit in heard.units])
    from_mw = np.array([[unit.ramp_from_mw for unit in heard.units]] * 3, dtype=float)
    ramp = Ramp.toward(heard.seq, end_s - max(heard.reach_s, 1e-3), end_s, from_mw, setpoints_mw)
    delivery.fit_to_fleet(state, Track(ids, (ramp,), CarriedOver(setpoints_mw)))
    for name in state.units.offline(now_s := state.clock.now_s()):
        if name in state.setup.fleet.index:
            state.track = state.track.tripped(state.setup.fleet.index[name], now_s)
    state.standing = Standing(json.loads(payload), None, None, None, "acknowledged")
    state.seq = heard.seq
    state.journal.remember("seq", heard.seq)
    state.journal.remember("adopted", state.standing.document)
    state.keep_hold(heard.held_by)
    state.keep_blind(False)
    state.revisions.consider()
