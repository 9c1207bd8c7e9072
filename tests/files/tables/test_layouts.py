"""A known series, written in many layouts, reads back the same or is refused with its cause. It never differs."""

import json
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pytest

from dispatchd import InputError
from dispatchd.files.forecast import read_forecast
from dispatchd.model.timeline import Timeline

# Each zone with the days on which its clocks change, and a day of winter and of summer.
DAYS = {
    "Europe/London": ["2026-03-29", "2026-10-25"],
    "Europe/Berlin": ["2026-03-29", "2026-10-25"],
    "America/Chicago": ["2026-03-08", "2026-11-01"],
    "Australia/Adelaide": ["2026-04-05", "2026-10-04"],
    "Asia/Kolkata": [],
    "UTC": [],
}
PLAIN_DAYS = ["2026-01-14", "2026-07-20"]
HOUR = timedelta(hours=1)
SEEDS = 90


class Slot(NamedTuple):
    start: datetime
    end: datetime
    zone: ZoneInfo

    def wall(self, time):
        return time.astimezone(self.zone).replace(tzinfo=None)

    @property
    def passed(self):
        midnight = self.wall(self.start).replace(hour=0, minute=0, tzinfo=self.zone)
        return self.start - midnight.astimezone(UTC)

    @property
    def length(self):
        return self.end - self.start


def stamp(side, form):
    def write(slot):
        time = getattr(slot, side)
        return {
            "utc": f"{time:%Y-%m-%dT%H:%MZ}",
            "plain utc": f"{time:%Y-%m-%d %H:%M}",
            "offset": time.astimezone(slot.zone).isoformat(),
            "wall": f"{slot.wall(time):%d.%m.%Y %H:%M}",
        }[form]

    return write


def names_the_end(write, slot):
    return write(slot) != write(slot._replace(end=slot.end + HOUR))


def date(slot):
    return f"{slot.wall(slot.start):%Y-%m-%d}"


def period(slot):
    return slot.passed // slot.length + 1


def counted_hour(slot):
    return slot.passed // HOUR + 1


def hour_ending(slot):
    return slot.wall(slot.start).hour + 1


def interval(slot):
    return timedelta(minutes=slot.wall(slot.start).minute) // slot.length + 1


def clock_ending(slot):
    minutes = (slot.wall(slot.start) + slot.length - datetime.fromisoformat(date(slot))) // timedelta(minutes=1)
    return f"{minutes // 60:02}:{minutes % 60:02}"


FORMS = ("utc", "offset", "wall")
UNTITLED = [{"Timestamp": stamp(side, form)} for side in ("start", "end") for form in FORMS]
TITLED = [
    *({f"Interval {side}": stamp(side, form)} for side in ("start", "end") for form in FORMS),
    *({f"GMT {side}": stamp(side, "plain utc")} for side in ("start", "end")),
    *({"From": stamp("start", form), "To": stamp("end", form)} for form in FORMS),
]
COUNTS = [{"Settlement date": date, "Settlement period": period}, {"Settlement period": period}]
HOURS = [{"Hour ending": hour_ending}, {"Hour ending": counted_hour}]
SPLIT = [
    COUNTS[0],
    {"Date": date, "Time ending": clock_ending},
    {"Date": date, "Time": lambda slot: int(f"{slot.wall(slot.start):%H%M}"), "Period": period},
    {"Date": date, "Hour ending": hour_ending, "Period": period},
    {"Date": date, "Hour ending": hour_ending, "Interval": interval},
    {"Date": date, "Hour ending": counted_hour, "Interval": interval},
    {"Date": date, "Hour beginning": lambda slot: hour_ending(slot) - 1, "Interval": interval},
    {"Date": date, "Hour": counted_hour, "Interval": interval},
]
FAMILIES = {
    "titled": TITLED,
    "split": SPLIT,
    "two stamps": [a | b for a in UNTITLED for b in TITLED],
    "stamp and period": [a | b for a in UNTITLED + TITLED for b in COUNTS],
    "stamp and hour": [a | b for a in UNTITLED + TITLED for b in HOURS],
}


def series(rng):
    name = rng.choice(list(DAYS))
    zone, length = ZoneInfo(name), timedelta(minutes=rng.choice([60, 60, 30, 15]))
    midnight = datetime.fromisoformat(rng.choice(DAYS[name] * 2 + PLAIN_DAYS)).replace(tzinfo=zone).astimezone(UTC)
    # It covers the night's clock change, and begins and ends anywhere else.
    first = midnight - length * rng.choice([0, 0, rng.randrange(12)])
    count = (midnight + rng.choice([6, 13, 26, 30]) * HOUR - first) // length + rng.randrange(3)
    return name, [Slot(first + n * length, first + (n + 1) * length, zone) for n in range(count)]


def written(rng, layout, slots):
    rows = [
        {title: write(slot) for title, write in layout.items()} | {"Load": 1000 + n} for n, slot in enumerate(slots)
    ]
    rows = rows[::-1] if rng.random() < 0.25 else rows
    titles = rng.sample(list(rows[0]), len(rows[0]))
    if rng.random() < 0.2:
        return json.dumps({"data": rows})
    return "".join(";".join(map(str, row)) + "\n" for row in [titles, *([row[t] for t in titles] for row in rows)])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_series_reads_back_the_same_or_is_refused(desk, family):
    outcomes = Counter()
    for seed in range(SEEDS):
        rng = random.Random(f"{family} {seed}")
        zone, slots = series(rng)
        layout = rng.choice(FAMILIES[family])
        content = written(rng, layout, slots)
        length = {"period": f"{slots[0].length.seconds}s"}
        hints = {"timezone": zone} | (length if rng.random() < 0.3 else {})
        try:
            forecast = desk.read(read_forecast, content, **hints)
        except InputError as error:
            # The refusal must name a flag that then gives the right reading.
            is_ending = "Timestamp" not in layout or names_the_end(layout["Timestamp"], slots[0])
            cure = (
                length if "--period" in str(error) else {"hour_ending": is_ending} if "--hour-e" in str(error) else {}
            )
            assert cure, (seed, hints, str(error), content)
            forecast = desk.read(read_forecast, content, **hints | cure)
            outcomes["refused"] += 1
        read = [(span.start_s, span.end_s, span.point.load_mw) for span in Timeline().merged(forecast, 1).spans]
        right = [(slot.start.timestamp(), slot.end.timestamp(), 1000 + n) for n, slot in enumerate(slots)]
        # Half a day of half-hours is also a whole day of hours, which only the warning can point out.
        is_guess = "periods run up to" in desk.warned and len({date(slot) for slot in slots}) == 1
        assert read == right or is_guess, (seed, hints, desk.warned, content)
        outcomes["same"] += read == right
    assert outcomes["same"] > 0.95 * SEEDS and outcomes["refused"] < 0.25 * SEEDS, outcomes


@pytest.mark.parametrize("family", ["two stamps", "stamp and period", "stamp and hour"])
def test_columns_that_are_hours_apart_are_refused_by_name(desk, family):
    for seed in range(SEEDS // 3):
        rng = random.Random(f"{family} apart {seed}")
        zone, slots = series(rng)
        layout = dict(rng.choice([layout for layout in FAMILIES[family] if "From" not in layout]))
        title, write = layout.popitem()
        # Not within a period of any zone's offset, which would make the column a sound one in UTC.
        shift = rng.choice([8, 16]) * HOUR
        layout[title] = lambda slot, write=write, shift=shift: write(
            Slot(slot.start + shift, slot.end + shift, slot.zone)
        )
        if zone != "UTC":
            refusal = desk.refusal(written(rng, layout, slots), timezone=zone)
            assert repr(title) in refusal and repr(next(iter(layout))) in refusal, (seed, refusal)
