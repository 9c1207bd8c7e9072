import pytest

from dispatchd.service.inbox import Exported
from tests.service.rig import deliveries


def test_old_entries_go_only_once_influxdb_has_them(make_rig):
    rig = make_rig(journal={"keep": "2h"}, influxdb={})
    rig.forecast(*[240] * 9)
    for _ in range(5):
        rig.next_interval()
    assert len(deliveries(rig)) == 6
    rig.service.inbox.post(Exported(rig.service.journal.last_entry))
    rig.wait(60)
    assert (len(deliveries(rig)), rig.active) == (2, {})
    rig.restart()
    assert (rig.next_interval()["seq"], rig.last["status"]) == (7, "ok")


@pytest.mark.parametrize("influxdb", [None, {}])
def test_the_journal_keeps_to_its_size_with_an_alarm_if_that_loses_points(make_rig, influxdb):
    rig = make_rig(journal={"max_mb": 1}, influxdb=influxdb)
    rig.forecast(*[240] * 30)
    for _ in range(25):
        rig.service.journal.note("status", rig.clock.time_s, {"padding": "x" * 80_000})
        rig.next_interval()
    assert 0.5e6 < rig.service.journal.size_bytes() < 1.1e6
    assert bool(rig.raised("history_dropped")) == (influxdb is not None)
    assert set(rig.replay()) == {None}
