"""Every usual way to write a time, through both clock changes."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from dispatchd import InputError
from dispatchd.files.forecast import read_forecast

BERLIN = ZoneInfo("Europe/Berlin")


def table(header, *times):
    return header + ";load\n" + "".join(f"{time};{load}\n" for load, time in enumerate(times, 1))


@pytest.mark.parametrize(
    "time",
    [
        *("2026-01-25T13:00Z", "2026-01-25 13:00:00.000+00:00", "2026-01-25t18:30+0530", "2026-01-25 08:00-05:00"),
        *(
            "20260125T130000Z",
            "202601251400",
            "2026/1/25 14:00",
            "25.01.2026 14:00",
            "25.1.26 14.00",
            "25/01/2026 14h00",
        ),
        *(
            "1/25/2026 2:00 PM",
            "01/25/2026 2 p.m.",
            "25-Jan-26 14:00",
            "25JAN2026:14:00:00",
            "Jan 25, 2026 8:00 AM EST",
        ),
        *(
            "Sun, 25 Jan 2026 13:00:00 GMT",
            "25th January 2026, 14:00",
            "2026年1月25日 14:00",
            "1769346000",
            "1769346000000",
        ),
        *("2026-01-25 14:00 (CET)", "2026-01-25 15:00 UTC+2", "2026-01-25T14:00+01:00[Europe/Berlin]"),
        *("25.01.2026 14:00 - 25.01.2026 15:00", "2026-01-25 14:00-15:00", "2026-01-25T13:00Z/2026-01-25T14:00Z"),
    ],
)
def test_one_column(desk, time):
    assert desk.points(table("time", time), timezone="europe/berlin")[0]["start"] == "2026-01-25T13:00:00Z"


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Date;Time", "2026-01-25;22:00", "2026-01-25;23:00"),
        ("Date;Time", "2026-01-25 00:00:00;10:00 PM", "2026-01-25 00:00:00;11:00 PM"),
        ("Date;Time", "20260125;2200", "20260125;2300"),
        ("Date;Hour Ending", "2026-01-25;23", "2026-01-25;24"),
        ("Date;HE", "2026-01-25;HE23", ";HE24"),
        ("Date;Hour", "2026-01-25;23.0", "2026-01-25;24.0"),
        ("Date;Hour beginning", "2026-01-25;22", "2026-01-25;23"),
        ("Date;Hours", "2026-01-25;22 - 23", "2026-01-25;23 - 00"),
        ("Date;Slot", "2026-01-25;22:00-23:00", "2026-01-25;23:00-24:00"),
        ("Date;From;To", "2026-01-25;22:00;23:00", "2026-01-25;23:00;00:00"),
        ("Date;From;To", "2026-01-25;22:00;22:59", "2026-01-25;23:00;23:59"),
        ("Date;Hour;Minute", "2026-01-25;22;0", "2026-01-25;23;0"),
        ("Year;Month;Day;Period", "2026;1;25;23", "2026;1;25;24"),
        ("time", "2026-01-25 23:00", "2026-01-25 24:00"),
        ("interval_end", "2026-01-25 23:00", "2026-01-26 00:00"),
        ("end;start", "2026-01-25 23:00;2026-01-25 22:00", "2026-01-26 00:00;2026-01-25 23:00"),
        ("time_ept;time_utc", "2026-01-25 17:00;2026-01-25 22:00", "2026-01-25 18:00;2026-01-25 23:00"),
        ("Time Stamp;Time Zone", "2026-01-25 17:00;EST", "2026-01-25 18:00;EST"),
        ("Time (UTC+1)", "2026-01-25 23:00", "2026-01-26"),
    ],
)
def test_the_last_two_hours_of_a_day(desk, header, first, second):
    assert desk.loads(table(header, first, second), timezone="UTC") == [("25 22:00", 1), ("25 23:00", 2)]
    assert "no load" not in desk.warned


@pytest.mark.parametrize(
    ("content", "given", "flag", "hints", "first"),
    [
        (table("time", "2026-01-25 12:00"), {}, "--timezone", {"timezone": "+05:30"}, "2026-01-25T06:30"),
        (
            table("time (EST)", "2026-07-25 12:00"),
            {},
            "--timezone America/New_York",
            {"timezone": "UTC-05:00"},
            "2026-07-25T17",
        ),
        (table("time", "2026-01-25 12:00 CST"), {}, "--timezone", {"timezone": "Asia/Shanghai"}, "2026-01-25T04"),
        (table("time (UTC)", "01/02/2026 12:00"), {}, "--date-order", {"date_order": "day-first"}, "2026-02-01T12"),
        (table("time (UTC)", "25/01/26 12:00"), {}, "--date-order", {"date_order": "day-first"}, "2026-01-25T12"),
        (
            table("date;hour", "2026-01-25;1"),
            {"timezone": "UTC"},
            "--hour-ending",
            {"hour_ending": True},
            "2026-01-25T00",
        ),
        (
            table("date;hour", "2026-01-25;1"),
            {"timezone": "UTC"},
            "--hour-beginning",
            {"hour_ending": False},
            "2026-01-25T01",
        ),
        (table("hour", *range(1, 25)), {"timezone": "UTC"}, "--date", {"date": "2026-01-25"}, "2026-01-25T00"),
    ],
    ids=range(8),
)
def test_names_the_flag_that_settles_a_doubt(desk, content, given, flag, hints, first):
    assert flag in desk.refusal(content, **given)
    assert desk.points(content, **given, **hints)[0]["start"].startswith(first)


def test_the_order_that_gives_an_unbroken_series_is_taken_aloud(desk):
    assert desk.loads(table("time (UTC)", "01/02/2026 23:00", "02/02/2026 00:00")) == [("01 23:00", 1), ("02 00:00", 2)]
    assert "day-first" in desk.warned


def test_hour_ending_takes_the_files_own_spacing(desk):
    content = table("time", "2026-01-25T00:05Z", "2026-01-25T00:10Z")
    assert desk.loads(content, hour_ending=True) == [("25 00:00", 1), ("25 00:05", 2)]


@pytest.mark.parametrize(
    "labels", [range(1, 26), [f"HE{h:02}" for h in range(1, 25)], [f"{h:02}:00" for h in range(24)]], ids=range(3)
)
def test_hours_across(desk, labels):
    days = [[f"2026-01-{25 + day}", *range(24 * day, 24 * day + 24)] for day in range(2)]
    content = "".join(",".join(map(str, row)) + "\n" for row in (["Date", *labels], *days))
    assert desk.loads(content, timezone="UTC") == [(f"{25 + h // 24} {h % 24:02}:00", h) for h in range(48)]


def wall(time):
    return time.astimezone(BERLIN).replace(tzinfo=None)


# How to write the period from `a` to `b`, the `n`th of its day.
STYLES = {
    "time": lambda a, b, n: f"{wall(a):%d.%m.%Y %H:%M}",
    "time with zone": lambda a, b, n: f"{a.astimezone(BERLIN):%Y-%m-%d %H:%M %Z}",
    "true range": lambda a, b, n: f"{wall(a):%d.%m.%Y %H:%M} - {wall(b):%d.%m.%Y %H:%M}",
    "wall range": lambda a, b, n: f"{wall(a):%d.%m.%Y %H:%M} - {wall(a) + (b - a):%d.%m.%Y %H:%M}",
    "date;from;to": lambda a, b, n: f"{wall(a):%Y-%m-%d;%H:%M};{wall(b):%H:%M}",
    "true end": lambda a, b, n: f"{wall(b):%Y-%m-%d %H:%M}",
    "wall end": lambda a, b, n: f"{wall(a) + (b - a):%Y-%m-%d %H:%M}",
    "date;period": lambda a, b, n: f"{wall(a):%Y-%m-%d};{n}",
    "date;hour": lambda a, b, n: f"{wall(a):%Y-%m-%d};{n}",
    "date;hour ending": lambda a, b, n: f"{wall(a):%Y-%m-%d};{wall(a).hour + 1}",
}


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
@pytest.mark.parametrize(("style", "minutes"), [(s, m) for s in STYLES for m in (60, 15) if m == 60 or "hour" not in s])
def test_clock_changes(desk, style, minutes, day, hours, newest_first):
    step, midnight = timedelta(minutes=minutes), datetime.fromisoformat(day).replace(tzinfo=BERLIN).astimezone(UTC)
    starts = [midnight + step * n for n in range(hours * 60 // minutes)]
    rows = [f"{STYLES[style](start, start + step, n)};{n}\n" for n, start in enumerate(starts, 1)]
    content = f"{style};load\n" + "".join(rows[::-1] if newest_first else rows)
    # Hours from 1 to 23, alone, do not show whether they are named by their end.
    ending = True if (style, hours) == ("date;hour", 23) else None
    points = desk.points(content, timezone="Europe/Berlin", hour_ending=ending)
    assert points == [{"start": f"{start:%Y-%m-%dT%H:%M:%SZ}", "load_mw": n} for n, start in enumerate(starts, 1)]


def test_a_mark_tells_the_repeated_hours_apart_in_any_order(desk):
    content = table("date;HourEnding;DSTFlag", *(f"2026-11-01;{h}" for h in ("2:00;Y", "3:00;N", "1:00;N", "2:00;N")))
    assert [load for _, load in desk.loads(content, timezone="America/Chicago")] == [3, 4, 1, 2]
    assert desk.warnings == []


def test_hour_25_in_the_place_of_the_repeated_hour(desk):
    content = table("date;hour", *(f"2026-11-01;{hour}" for hour in (1, 2, 25, *range(3, 25))))
    assert [load for _, load in desk.loads(content, timezone="America/Los_Angeles")] == list(range(1, 26))


def test_shuffled_repeated_hours_are_not_guessed_in_silence(desk):
    assert len(desk.loads(table("time (CET/CEST)", *(f"2026-10-25 0{hour}:00" for hour in "2312")))) == 4
    assert "not in order" in desk.warned


def test_a_file_may_begin_in_the_second_pass(desk):
    content = table("time (CET/CEST)", "2026-10-25 02:00", "2026-10-25 03:00")
    assert desk.loads(content) == [("25 01:00", 1), ("25 02:00", 2)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("time", "2026-03-29 02:30"), "is skipped when the clocks go forward"),
        (table("time", "2026-02-30 12:00"), "is not a date"),
        (table("time", "2026-01-25 25:00"), "is not a time"),
        (table("time", "46047.5"), "is not a"),
        (table("date;hour", "2026-01-25;24", "2026-01-25;25"), "has an hour 25"),
        (table("date;period", "2026-01-25;1", "2026-01-25;7"), "their length is not known"),
        (table("start;end", "2026-01-25 12:00;2026-01-25 11:00"), "end must be after start"),
    ],
    ids=range(7),
)
def test_refusals(desk, content, cause):
    assert cause in desk.refusal(content, timezone="Europe/Berlin")


def test_an_unknown_zone_is_refused(desk):
    assert "is not a zone" in desk.refusal(table("time", "2026-01-25 12:00"), timezone="Europe")


def test_one_time_that_lacks_its_zone_is_named_by_its_line(tmp_path):
    path = tmp_path / "day.csv"
    path.write_text("start,load_mw\n2026-01-05T00:00Z,900\n2026-01-05T01:00Z,910\n2026-01-05T02:00,920\n")
    with pytest.raises(InputError, match="line 4, column 'start': has no zone, though other times do"):
        read_forecast(path)
