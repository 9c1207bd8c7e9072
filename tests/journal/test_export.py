"""InfluxDB is fed alike from either back end."""

from dispatchd.adapters.influx import Outbox
from dispatchd.service.intake.inbox import Exported
from tests.integration.servers import InfluxDB, wait_for


def test_dispatches_plans_and_readings_reach_influxdb(make_rig, tmp_path):
    with InfluxDB(tmp_path) as influxdb:
        rig = make_rig(schedule={"look_ahead": 1}, influxdb={"url": influxdb.url, "api": "v1"})
        rig.forecast(240, 250, 260)
        rig.reading("A", 160.25)
        rig.next_interval()
        journal, events = rig.service.journal, []
        outbox = Outbox(rig.settings, rig.settings.influxdb, events.append)
        outbox.start(0, journal.written)
        wait_for(lambda: Exported(journal.last_entry) in events, "the copy")
        outbox.stop()
        for query, values in {
            "load_mw FROM dispatch": [240, 250],
            "load_mw FROM plan": [250, 260],
            "output_mw FROM telemetry": [160.25],
        }.items():
            assert [row[query.split()[0]] for row in influxdb.query(f"SELECT {query}")] == values
