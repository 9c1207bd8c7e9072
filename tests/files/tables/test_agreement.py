"""Files with several time columns, as operators lay them out. The values are made up."""

import json

import pytest

from tests.files.test_entsoe import document, series


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def starts(desk, content, **hints):
    """Each point's month, day and time in UTC, in the order of the loads."""
    return [point["start"][5:16] for point in sorted(desk.points(content, **hints), key=lambda p: p["load_mw"])]


CHICAGO, LONDON, BERLIN = ({"timezone": zone} for zone in ("America/Chicago", "Europe/London", "Europe/Berlin"))
LOCAL_HOURS = lines("Time (UTC),Hour Ending,Load", "2026-01-14 07:00,1,1", "2026-01-14 08:00,2,2")

READ = {
    "local and UTC ends, with an hour number": (
        lines(
            "Balancing Authority,Data Date,Hour Number,Local Time at End of Hour,UTC Time at End of Hour,Demand (MW)",
            "X,01/14/2026,1,01/14/2026 1:00:00 AM,01/14/2026 9:00:00 AM,1",
            "X,01/14/2026,2,01/14/2026 2:00:00 AM,01/14/2026 10:00:00 AM,2",
        ),
        {},
        ["01-14T08:00", "01-14T09:00"],
    ),
    "GMT range, with a local day and hour, unsorted": (
        lines(
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,LOAD_TYPE,OPR_DT,OPR_HR,OPR_INTERVAL,POS,MW,GROUP",
            "2026-01-15T07:00:00-00:00,2026-01-15T08:00:00-00:00,1,2026-01-14,24,0,1,2,1",
            "2026-01-15T06:00:00-00:00,2026-01-15T07:00:00-00:00,1,2026-01-14,23,0,1,1,1",
        ),
        {},
        ["01-15T06:00", "01-15T07:00"],
    ),
    "starts and ends on two clocks, with a time of issue": (
        lines(
            "evaluated_at_utc,forecast_datetime_beginning_utc,forecast_datetime_beginning_ept,"
            "forecast_datetime_ending_utc,forecast_datetime_ending_ept,forecast_load_mw",
            "7/14/2026 3:17 AM,7/14/2026 4:00 AM,7/14/2026 12:00 AM,7/14/2026 5:00 AM,7/14/2026 1:00 AM,1",
            "7/14/2026 3:17 AM,7/14/2026 5:00 AM,7/14/2026 1:00 AM,7/14/2026 6:00 AM,7/14/2026 2:00 AM,2",
        ),
        {},
        ["07-14T04:00", "07-14T05:00"],
    ),
    "GMT ends beside periods counted in summer time": (
        lines(
            "DATE_GMT,TIME_GMT,SETTLEMENT_DATE,SETTLEMENT_PERIOD,DEMAND",
            "2026-08-20T00:00:00,23:00,2026-08-20T00:00:00,48,1",
            "2026-08-20T00:00:00,23:30,2026-08-21T00:00:00,1,2",
            "2026-08-21T00:00:00,00:00,2026-08-21T00:00:00,2,3",
        ),
        {},
        ["08-20T22:30", "08-20T23:00", "08-20T23:30"],
    ),
    "UTC starts beside periods counted in summer time": (
        json.dumps(
            [
                {
                    "startTime": f"2026-07-13T23:{m}0:00Z",
                    "settlementDate": "2026-07-14",
                    "settlementPeriod": n,
                    "demand": n,
                }
                for n, m in ((1, 0), (2, 3))
            ]
        ),
        {},
        ["07-13T23:00", "07-13T23:30"],
    ),
    "UTC stamps beside local hours, given their zone": (LOCAL_HOURS, CHICAGO, ["01-14T06:00", "01-14T07:00"]),
    "UTC stamps beside local hours, given their side": (
        LOCAL_HOURS,
        {"hour_ending": False},
        ["01-14T07:00", "01-14T08:00"],
    ),
    "a local date goes with the local time": (
        lines("Date,Time,Time (UTC),Load", "2026-01-14,00:00,23:00,1", "2026-01-14,01:00,00:00,2"),
        BERLIN,
        ["01-13T23:00", "01-14T00:00"],
    ),
    "an hour that only repeats the stamp": (
        lines("timestamp,hour,load", "2026-01-14T00:00Z,0,1", "2026-01-14T01:00Z,1,2"),
        {},
        ["01-14T00:00", "01-14T01:00"],
    ),
    "row numbers, a length and a tariff are no times": (
        lines(
            "time,interval,period,block,load",
            *(f"2026-01-14T0{5 + n}:00Z,60,{n + 1},{3 + n // 2},{n}" for n in range(4)),
        ),
        BERLIN,
        ["01-14T05:00", "01-14T06:00", "01-14T07:00", "01-14T08:00"],
    ),
    "the hour of a quarter-hour's end": (
        lines("Time,HE,Load", "2026-01-14 00:45,1,1", "2026-01-14 01:00,1,2", "2026-01-14 01:15,2,3"),
        LONDON,
        ["01-14T00:30", "01-14T00:45", "01-14T01:00"],
    ),
    "five-minute intervals of the last hour": (
        lines("Date,Hour,Interval,Demand", "2026-01-14,23,12,1", "2026-01-14,24,1,2", "2026-01-14,24,2,3"),
        {"timezone": "-05:00"},
        ["01-15T03:55", "01-15T04:00", "01-15T04:05"],
    ),
    "hours show the length of the periods": (
        lines("Date,Hour Ending,Period,Load", *(f"2026-01-14,{1 + n // 2},{n + 1},{n}" for n in range(3))),
        LONDON,
        ["01-14T00:00", "01-14T00:30", "01-14T01:00"],
    ),
    "a day that closes at 00:00 of its own date": (
        lines("Date,Time,Load", "2026-01-14,23:00,1", "2026-01-14,23:30,2", "2026-01-14,00:00,3"),
        LONDON,
        ["01-14T22:30", "01-14T23:00", "01-14T23:30"],
    ),
    "a settlement date with a time of day": (
        lines("INTERVAL_DATETIME,DEMAND", "2026/01/14 00:05:00,1", "2026/01/14 00:10:00,2"),
        {"timezone": "+10:00"},
        ["01-13T14:00", "01-13T14:05"],
    ),
    "ends of mixed spacing": (
        lines(
            "end,load", *(f"2026-01-14T{t}Z,{n}" for n, t in enumerate(["00:20", "00:25", "00:30", "01:00", "01:30"]))
        ),
        {},
        ["01-14T00:15", "01-14T00:20", "01-14T00:25", "01-14T00:30", "01-14T01:00"],
    ),
    "periods counted from 0": (
        lines("Date,Block,Load", "2026-01-14,0,1", "2026-01-14,1.0,2"),
        LONDON | {"period": "15m"},
        ["01-14T00:00", "01-14T00:15"],
    ),
    "packed quarter-hours": (
        lines("Datum;Zeit;Last", *(f"20260114;{t};{n}" for n, t in enumerate([0, 15, 30, 45]))),
        LONDON,
        ["01-14T00:00", "01-14T00:15", "01-14T00:30", "01-14T00:45"],
    ),
    "dates and times stored as floating-point numbers": (
        lines("DATE,TIME,LOAD", "20260114.0,30.0,1", "2.0260114E+07,1.0E+02,2"),
        LONDON,
        ["01-14T00:30", "01-14T01:00"],
    ),
    "periods in exponent notation, beside stamps with another offset": (
        lines("time,SP,load", "2026-01-14T00:30-05:00,1.1E+01,1", "2026-01-14T01:00-05:00,1.2E+01,2"),
        {},
        ["01-14T05:00", "01-14T05:30"],
    ),
    "a day in three columns": (
        lines("Year,Month,Day,Load", "2026,1,14,1", "2026,1,15,2"),
        LONDON,
        ["01-14T00:00", "01-15T00:00"],
    ),
    "minutes of an hour ending": (
        lines("Date,Hour Ending,Minute,Load", *(f"2026-01-14,{t},{n}" for n, t in enumerate(["1,30", "1,60", "2,30"]))),
        LONDON,
        ["01-14T00:00", "01-14T00:30", "01-14T01:00"],
    ),
    "intervals named by their minute": (
        lines("Date,Hour,Interval,Load", "2026-01-14,0,0,1", "2026-01-14,0,30,2", "2026-01-14,1,0,3"),
        LONDON,
        ["01-14T00:00", "01-14T00:30", "01-14T01:00"],
    ),
    "a market's table, with the time of its run": (
        lines(
            "REGIONID,PERIODID,TOTALDEMAND,LASTCHANGED,DATETIME",
            "N,1,1,2026/01/14 17:31:00,2026/01/14 18:00:00",
            "N,2,2,2026/01/14 17:31:00,2026/01/14 18:30:00",
        ),
        {"timezone": "+10:00"},
        ["01-14T07:30", "01-14T08:00"],
    ),
    "records marked by kind, with a count at the end": (
        lines(
            "H,Date,Hour Ending,Load",
            *(f"D,2026-11-01,{hour},{n}" for n, hour in enumerate(["01", "02", "02X", "03"])),
            "T,4 lines",
        ),
        CHICAGO,
        ["11-01T05:00", "11-01T06:00", "11-01T07:00", "11-01T08:00"],
    ),
    "packed seconds": (
        lines("DATE,TIME,LOAD", "20260114,3000,1", "20260114,10000,2"),
        LONDON,
        ["01-14T00:30", "01-14T01:00"],
    ),
    "DST on the first pass": (
        lines("time,load", *(f"2026-11-01 {t},{n}" for n, t in enumerate(["00:00", "01:00 DST", "01:00", "02:00"]))),
        CHICAGO,
        ["11-01T05:00", "11-01T06:00", "11-01T07:00", "11-01T08:00"],
    ),
    "many numbered areas": (
        lines("Date,HE," + ",".join(map(str, range(1, 31))), "2026-01-14,1" + ",1" * 30, "2026-01-14,2" + ",2" * 30),
        LONDON | {"column": "7"},
        ["01-14T00:00", "01-14T01:00"],
    ),
    "numbered buses": (
        lines("time,101,102", "2026-01-14T00:00Z,2,1", "2026-01-14T01:00Z,1,2"),
        {"column": "102"},
        ["01-14T00:00", "01-14T01:00"],
    ),
    "a table among others": (
        lines(
            *(
                "2026/1/14 23:55 UPDATE",
                "",
                "DATE,TIME,当日実績(万kW),予測値(万kW)",
                "2026/1/14,0:00,9,1",
                "2026/1/14,1:00,8,2",
            ),
            *("", "最大使用率(%),時間帯", "90,9:00"),
        ),
        {"timezone": "Asia/Tokyo", "column": "予測"},
        ["01-13T15:00", "01-13T16:00"],
    ),
    "days that each wrap their hours": (
        json.dumps([{"date": f"2026-01-{d}", "hours": [{"he": h, "load": d}]} for d, h in ((14, 24), (15, 1))]),
        LONDON,
        ["01-14T23:00", "01-15T00:00"],
    ),
    "a query's range around its values": (
        '{"short_term": [{"type": "D-1", "start_date": "2026-01-14T00:00+01:00", "end_date": "2026-01-15T00:00+01:00",'
        '"values": [{"start_date": "2026-01-14T00:00+01:00", "end_date": "2026-01-14T00:15+01:00", "value": 1}]}]}',
        {},
        ["01-13T23:00"],
    ),
    "rows wrapped in their element's name": (
        '{"Info": {"Rows": [{"Forecast": {"HourEnding": "1", "LoadForecast": "1"}}]}}',
        CHICAGO | {"date": "2026-01-14"},
        ["01-14T06:00"],
    ),
    "fields and rows": (
        '{"fields": [{"name": "deliveryDate"}, {"name": "hourEnding"}, {"name": "load"}],'
        '"data": [["2026-01-14", "1:00", 1], ["2026-01-14", "2:00", 2]]}',
        CHICAGO,
        ["01-14T06:00", "01-14T07:00"],
    ),
    "a .NET date with an offset": ('[{"t": "\\/Date(1768348800000+0100)\\/", "mw": 1}]', {}, ["01-14T00:00"]),
}


@pytest.mark.parametrize("name", READ)
def test_is_read(desk, name):
    content, hints, expected = READ[name]
    assert starts(desk, content, **hints) == expected
    assert "no load" not in desk.warned and "not agree" not in desk.warned


WHOLE_DAY = [f"2026-01-{14 + hour // 24} {hour % 24:02}:00" for hour in range(1, 25)]
REFUSED = {
    "UTC stamps beside hours of no known zone": (LOCAL_HOURS, {}, ["'Hour Ending'", "--timezone", "--hour-ending"]),
    "a start that its hour makes an end": (
        lines("start,HE,load", "2026-01-14T01:00-06:00,1,1", "2026-01-14T02:00-06:00,2,2"),
        {},
        ["line 2", "in 'start'", "in 'HE'", "--time-column"],
    ),
    "a start in UTC that its hour makes an end": (
        lines("start,HE,load", "2026-01-14T01:00Z,1,1", "2026-01-14T02:00Z,2,2"),
        {},
        ["in 'start'", "in 'HE'"],
    ),
    "two stamps a period apart, neither called the start": (
        lines("local,utc,load", "2026-01-14 02:00,2026-01-14 00:00,1", "2026-01-14 03:00,2026-01-14 01:00,2"),
        BERLIN,
        ["in 'local'", "in 'utc'", "--timezone"],
    ),
    "a date that is another day's": (
        lines("time,Settlement Date,SP,load", "2026-01-14T05:00Z,2026-01-17,11,1", "2026-01-14T05:30Z,2026-01-17,12,2"),
        LONDON,
        ["in 'time'", "in 'Settlement Date'"],
    ),
    "ends on another clock": (
        lines("from,to,load", *(f"2026-01-14 0{h}:00,2026-01-14 0{h + 6}:00,1" for h in range(3))),
        LONDON,
        ["'from' and 'to' do not agree"],
    ),
    "a whole day from 01:00 to midnight": (
        lines("time,load", *(f"{time},1" for time in WHOLE_DAY)),
        LONDON,
        ["may be ends", "--hour-ending"],
    ),
    "part of one hour's intervals": (
        lines("Date,HE,Interval,Load", *(f"2026-01-14,1,{n},1" for n in (1, 2, 3, 4))),
        LONDON,
        ["--period"],
    ),
    "a spreadsheet's day numbers": (lines("Date,HE,Load", "46036,1,1"), LONDON, ["format the column as dates"]),
    "part of a day's periods": (lines("Date,Settlement Period,Load", "2026-01-14,1,1"), LONDON, ["--period"]),
}


@pytest.mark.parametrize("name", REFUSED)
def test_is_refused(desk, name):
    content, hints, said = REFUSED[name]
    refusal = desk.refusal(content, **hints)
    assert all(part in refusal for part in said), refusal


@pytest.mark.parametrize("hints", [{"time_column": "start"}, {"hour_ending": False}])
def test_a_flag_overrules_another_column_aloud(desk, hints):
    content, *_ = REFUSED["a start that its hour makes an end"]
    assert starts(desk, content, **hints) == ["01-14T07:00", "01-14T08:00"]
    assert "do not agree" in desk.warned


def test_a_rolling_forecast_with_offsets_is_not_stopped_at_01_00(desk):
    assert starts(desk, lines("time,load", *(f"{time}Z,1" for time in WHOLE_DAY)))[0] == "01-14T01:00"
    assert "may be ends" in desk.warned


def test_period_gives_the_length_of_a_single_row(desk):
    content = "end,load\n2026-01-14T00:15Z,2\n"
    assert desk.points(content, period="15m", power_unit="GWh") == [
        {"start": "2026-01-14T00:00:00Z", "end": "2026-01-14T00:15:00Z", "load_mw": 8000}
    ]


def test_period_yields_to_the_file(desk):
    assert len(desk.points(lines("start,load", "2026-01-14T00:00Z,1", "2026-01-14T00:05Z,1"), period="1h")) == 2
    assert "--period" in desk.warned


def test_energy_up_to_the_last_minute_is_of_whole_periods(desk):
    content = lines("Date,From,To,MWh", "2026-01-14,00:00,00:29,5", "2026-01-14,00:30,00:59,6")
    assert desk.loads(content, **LONDON) == [("14 00:00", 10), ("14 00:30", 12)]


def test_a_daily_table_has_calendar_days(desk):
    content = lines("date,load (MWh)", "2026-10-24,240", "2026-10-25,250")
    assert [(point["end"][8:13], point["load_mw"]) for point in desk.points(content, **BERLIN)] == [
        ("24T22", 10),
        ("25T23", 10),
    ]


def days(start, end):
    text = document(series({1: 1, 2: 2, 3: 3}, end=end, resolution="P1D"))
    return text.replace("2026-01-05T00:00Z", start)


def test_calendar_days_of_a_document_in_autumn(desk):
    assert starts(desk, days("2026-10-23T21:00Z", "2026-10-26T22:00Z")) == ["10-23T21:00", "10-24T21:00", "10-25T22:00"]


def test_calendar_days_of_an_unusual_zone_need_its_name(desk):
    content = days("2026-03-07T04:00Z", "2026-03-10T03:00Z")
    assert "--timezone" in desk.refusal(content)
    assert starts(desk, content, timezone="America/Halifax") == ["03-07T04:00", "03-08T04:00", "03-09T03:00"]
