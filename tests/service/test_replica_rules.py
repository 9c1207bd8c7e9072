"""What a leader makes of the statuses and dispatches of others on the broker, and of answers that come late."""

import json
from types import SimpleNamespace

import pytest

from dispatchd.adapters.replica import replica_of
from dispatchd.journal.term import Term
from dispatchd.model.times import iso
from dispatchd.protocol.messages import ServiceStatus
from dispatchd.service.intake.inbox import Receipt
from dispatchd.service.leadership import Leadership
from tests.service.rig import NOON, deliveries, setpoints, two_units


def test_only_a_service_that_is_no_replica_of_this_journal_is_a_conflict(rig):
    service, term = rig.service, Term("holder", "ours", "", float("inf"))
    leadership = Leadership(rig.settings, rig.clock, rig.broker, service.inbox, service._alarms, term)
    for lease, stands_by in ("ours", False), ("another", True):
        earlier = ServiceStatus(state="online", instance="elsewhere", started=iso(NOON - 100), lease=lease)
        leadership.hear(earlier, retained=True)
        assert leadership.standing_by == ("area_conflict" in service._alarms) == stands_by
    assert "lease" not in rig.published("status")[-1]


def test_a_later_dispatch_is_adopted_even_under_a_number_that_the_journal_has_used(make_rig, postgres_url):
    rig = make_rig(journal={"url": postgres_url})
    rig.forecast(240, 240)
    theirs = json.loads(json.dumps(rig.last)) | {"time": iso(NOON + 10)}
    theirs["units"][0]["setpoint_mw"], theirs["units"][1]["setpoint_mw"] = 110, 130
    rig.kill()
    rig.clock.advance(3600)
    rig.broker.retained["dispatch"] = json.dumps(theirs).encode()
    rig.start()
    assert rig.raised("dispatch_adopted")
    assert (rig.last["seq"], [unit["ramp_from_mw"] for unit in rig.last["units"]]) == (2, [110, 130])
    assert setpoints(rig.last) == (160, 80)


def on_the_way_up(make_rig, **tables):
    """A has been sent to 100 MW, and the next two intervals would take it to 160 and 200."""
    rig = make_rig(two_units({"initial_mw": 100}, {"initial_mw": 50}), **tables)
    rig.forecast(150, *[350] * 3)
    return rig


@pytest.mark.parametrize(("held_up_s", "next_mw"), [(3900, 200), (4000, 160)])
def test_setpoints_that_the_broker_answers_after_they_have_expired_stay_in_doubt(make_rig, held_up_s, next_mw):
    rig = on_the_way_up(make_rig)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rig.broker, "inbox", SimpleNamespace(post=lambda receipt: None))
        rig.next_interval()
    rig.service.inbox.post(Receipt(2, (), rig.clock.steady + held_up_s))
    assert setpoints(rig.next_interval())[0] == next_mw


def test_a_retained_dispatch_that_has_expired_does_not_show_a_successor_that_it_came_in_time(make_rig, postgres_url):
    rig = on_the_way_up(make_rig, journal={"url": postgres_url})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rig.broker, "inbox", SimpleNamespace(post=lambda receipt: None))
        rig.next_interval()
    rig.clock.advance(2 * 3600)
    rig.restart()
    assert (deliveries(rig)[1], setpoints(rig.last)[0]) == ("in doubt", 160)


def test_a_reload_that_comes_as_a_term_ends_is_kept_for_the_standby(make_rig, postgres_url):
    rig = make_rig(journal={"url": postgres_url})
    rig.kill()
    with replica_of(rig.settings, rig.clock) as replica:
        term = Term("holder", "ours", "", float("inf"))
        replica.post("reload")
        term.end("its lease ran out")
        assert not replica._goes_on(rig.service, term)
        assert replica._take_reload()
