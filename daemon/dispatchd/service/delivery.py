"""What happens to a dispatch once it is committed: it leaves, it stands, and the broker answers for it."""

import logging
from collections.abc import Collection

import numpy as np

from dispatchd.model.arrays import ROUNDING_MW
from dispatchd.model.situation import Notice
from dispatchd.service.alarms import ALARMS, BRIEF_S, LONG_S, OF_A_DISPATCH
from dispatchd.service.anchors import Travel
from dispatchd.service.documents import setpoint_messages, setpoint_topic
from dispatchd.service.link import Message, encode
from dispatchd.service.slot import Slot, Standing
from dispatchd.service.state import State
from dispatchd.service.track import Track

log = logging.getLogger("dispatchd")

_LOGGED = ("seq", "revision", "start", "status", "reason", "load_mw", "cost_per_h", "price_per_mwh", "solve_ms")


def publish(state: State, standing: Standing, document: str, plan: str | None) -> bool:
    """Setpoints first: whoever sees the dispatch knows that the broker has them."""
    setpoints = setpoint_messages(standing, state.settings.schedule.grace_s, state.clock.now_s())
    departed = set(state.journal.recall("departed", [])) - {unit["id"] for unit in standing.document["units"]}
    setpoints += [Message(setpoint_topic(name), b"", retain=True) for name in sorted(departed)]
    if not state.link.publish(setpoints, receipt=standing.document["seq"]):
        return False
    texts = {"dispatch": document, "plan": plan}
    state.link.publish([Message(topic, text.encode(), retain=True) for topic, text in texts.items() if text])
    return True


def publish_again(state: State, standing: Standing) -> None:
    """For a broker that may have lost what it retained. The same number carries the same setpoints."""
    plan = encode(standing.plan).decode() if standing.plan else None
    publish(state, standing, encode(standing.document).decode(), plan)


def stand(state: State, slot: Slot, standing: Standing, track: Track) -> None:
    """Take a dispatch that has left as the one in force."""
    before, was_on, document = state.standing, state.track, standing.document
    state.standing, state.track = standing, track
    state.travel.leave(was_on, slot.from_s, keep_s=state.settings.telemetry.fresh_for)
    state.revisions.done()
    state.keep_blind(False)
    state.counters.update(dispatches=1, revisions=bool(slot.revision))
    if before and not slot.revision:
        state.readings.count_misses(slot.now_s)
        _count_missed_intervals(state, slot, before)
    if standing.inputs and state.setup.networks and not slot.revision:
        gcvs = {name: unit.gcv_kcal_per_kg for name, unit in standing.inputs.units.items()}
        state.readings.keep_for_networks(gcvs, slot.now_s)
    summary = f"dispatch {document['seq']}: {document['status']}, {document['cost_per_h']:,.2f} per hour"
    log.info("%s (%s)", summary, document["reason"], extra={"fields": {key: document[key] for key in _LOGGED}})
    raise_notices(state, standing)
    state.overruns = 0


def raise_notices(state: State, standing: Standing) -> None:
    notices = [Notice(**notice) for notice in standing.document["notices"]]
    if standing.inputs and standing.inputs.hold and standing.document["held_by"] is None:
        notices.append(Notice("solver_failed", "the solver ran far over its time limit; the last setpoints are held"))
    unlisted = {alarm["code"] for alarm in state.alarms.active} - ALARMS.keys()
    state.alarms.set_all({*OF_A_DISPATCH, *unlisted}, notices)


def settle(state: State, seq: int, refused_topics: Collection[str] = ()) -> None:
    """The broker has answered for every setpoint. A unit whose setpoint it refused has not moved for it."""
    standing, refused_topics = state.standing, set(refused_topics)
    is_standing = standing is not None and standing.document["seq"] == seq
    if standing and is_standing and standing.delivery != "in doubt":
        return  # The answer to a repeat.
    refused = np.array([setpoint_topic(name) in refused_topics for name in state.track.ids])
    state.track = state.track.settled(seq, refused)
    state.journal.note_delivery(seq, "refused" if refused_topics else "acknowledged")
    if standing and is_standing:
        standing.delivery = "refused" if refused_topics else "acknowledged"
        state.alarms.clear("delivery_in_doubt")
        if standing.setup == state.setup.digest:
            state.journal.remember("departed", None)


def fit_to_fleet(state: State, track: Track) -> None:
    """Go on from a track that may be of other units. The next dispatch clears the setpoints of those that have left."""
    fleet = state.setup.fleet
    state.track = track.for_units(fleet.ids)
    state.travel = Travel(state.track)
    most_mw = np.fmax.reduce(np.abs([*track.position_mw(state.clock.now_s()), *track.position_mw(np.inf)]))
    departed = {name: mw for name, mw in zip(track.ids, most_mw.tolist(), strict=True) if name not in fleet.index}
    state.journal.remember("departed", sorted({*state.journal.recall("departed", []), *departed}) or None)
    for name, mw in departed.items():
        if mw > ROUNDING_MW:
            message = f"{name} left the fleet at up to {mw:g} MW; it gets no setpoints, and its output is not counted"
            state.alarms.raise_("unit_removed", message, name, for_s=LONG_S, again=True)
    for name in set(fleet.ids) - set(track.ids):
        state.alarms.clear("unit_removed", name)


def _count_missed_intervals(state: State, slot: Slot, before: Standing) -> None:
    interval_s = state.settings.schedule.interval
    if (missed := round((slot.start_s - before.end_s) / interval_s)) > 0:
        state.counters["missed_intervals"] += missed
        message = f"{missed} interval{'s' * (missed > 1)} passed without a dispatch since {before.document['end']}"
        state.alarms.raise_("intervals_missed", message, for_s=max(interval_s, BRIEF_S), again=True)
