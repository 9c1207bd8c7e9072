"""One dispatch from end to end: freeze the inputs, solve, commit to the journal, publish."""

import logging

from dispatchd.engine.solve import solve
from dispatchd.model.inputs import Inputs
from dispatchd.service import delivery
from dispatchd.service.anchors import Anchored, anchors
from dispatchd.service.documents import dispatch_document, plan_document
from dispatchd.service.link import encode
from dispatchd.service.slot import Slot, Standing
from dispatchd.service.state import State
from dispatchd.service.store import Record
from dispatchd.service.track import Ramp

log = logging.getLogger("dispatchd")

OVERRUNS_BEFORE_HOLD = 2
LEAST_SLACK_S = 0.3
"""A busy machine can delay a process this long with nothing amiss."""


def run_cycle(state: State, slot: Slot, reason: str) -> bool:
    """Whether a dispatch left for the broker. If none did, the service ramps from where it would have before."""
    setup, seq = state.setup, state.seq + 1
    inputs, anchored = _freeze(state, slot)
    if anchored.irreconcilable.any() and not slot.on_time:
        # Whatever was sent now could be out of some unit's reach. The next interval has time enough.
        return False

    dispatch = solve(setup.fleet, inputs, setup.options)
    if _too_late(state, slot, max(slot.grace_s, LEAST_SLACK_S), slot.end_s):
        state.overruns += state.clock.now_s() - slot.now_s > state.settings.time_limit_s
        log.warning("a dispatch took too long to be sent, and is made again")
        if state.overruns >= OVERRUNS_BEFORE_HOLD:
            state.alarms.raise_("solver_failed", "the solver keeps running far over its time limit")
        return False

    document, plan = dispatch_document(state, slot, reason, dispatch), plan_document(state, slot, dispatch)
    texts = encode(document).decode(), inputs.to_json().decode(), encode(plan).decode() if plan else None
    record = Record(seq, "in doubt", setup.digest, dispatch.stopped_at_step, *texts)
    ramp = Ramp.toward(seq, slot.from_s, slot.end_s, anchored.position_mw, dispatch.setpoints_mw)
    track = state.track.sent(ramp, dispatch.carried_over, slot.now_s, anchored.measured, state.readings.floor_mw)
    state.journal.commit_dispatch(slot.now_s, record, setup.text, {"seq": seq, "track": track.to_plain()})
    state.seq, state.journalled_track = seq, track
    state.claim.mark(seq)

    standing = Standing(document, plan, inputs, setup.digest, record.delivery)
    # A disk may be slow every time, so this waits longer than for the solver, but never past the setpoints' life.
    stalled = _too_late(state, slot, 2 * slot.grace_s + 1, slot.end_s + slot.grace_s / 2)
    if stalled or not delivery.publish(state, standing, record.document, record.plan):
        state.journal.note_delivery(seq, "unsent")
        return False
    state.readings.verdicts = anchored.verdicts
    delivery.stand(state, slot, standing, track)
    return True


def _freeze(state: State, slot: Slot) -> tuple[Inputs, Anchored]:
    states = state.unit_states(slot.now_s)
    anchored = anchors(state.setup.fleet, states, state.track, state.travel, state.readings, slot)
    hold = state.held_by is not None or (state.overruns >= OVERRUNS_BEFORE_HOLD and state.track.last is not None)
    inputs = Inputs(
        demand=state.forecasts.demand(slot.start_s),
        interval_h=state.settings.schedule.interval / 3600,
        reach_h=None if slot.on_time else slot.reach_s / 3600,
        last=state.track.last,
        starting=anchored.anchor,
        units=states,
        ahead=() if hold else state.forecasts.ahead(slot.start_s),
        hold=hold,
        start_s=slot.start_s,
    )
    return inputs, anchored


def _too_late(state: State, slot: Slot, slack_s: float, deadline_s: float) -> bool:
    """The solver overran, or the process was frozen, and the reach that the dispatch counted on is gone."""
    return state.clock.now_s() >= min(slot.now_s + state.settings.time_limit_s + slack_s, deadline_s)
