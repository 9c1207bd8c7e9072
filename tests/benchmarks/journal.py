"""The journal's size, and the time to find one interval in it."""

import contextlib
import io
import logging
import math
import random
import statistics
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from dispatchd.cli import main
from dispatchd.journal.copying import places
from dispatchd.model.times import iso
from tests.benchmarks.measure import Row, span
from tests.benchmarks.service import generated_fleet
from tests.integration.postgres import PostgreSQL
from tests.service.rig import NOON, Rig, two_units

FIVE_MINUTES = {"interval": "5m"}


def follow_a_day(rig, intervals):
    """A load that swings over the day and is never the same twice, with a noisy reading from every unit."""
    draw, capacity_mw = random.Random(rig.clock.time_s), sum(unit["p_max_mw"] for unit in rig.fleet["units"])
    if not rig.last:
        shares = (0.65 + 0.15 * math.sin(2 * math.pi * i / 288) + draw.gauss(0, 0.002) for i in range(288))
        rig.forecast(*(capacity_mw * share for share in shares))
    for _ in range(intervals):
        rig.clock.advance(rig.settings.schedule.interval - 1)
        for unit in rig.last["units"]:
            rig.reading(unit["id"], round(unit["setpoint_mw"] + draw.gauss(0, 0.3), 2))
        rig.next_interval()


def size(intervals=20):
    """By how much the file grows, beside the same history in format 1."""
    logging.disable(logging.ERROR)
    for look_ahead in 12, 24:
        with TemporaryDirectory() as scratch:
            rig = Rig(Path(scratch), generated_fleet(1000), schedule=FIVE_MINUTES | {"look_ahead": look_ahead})
            sizes_bytes = []
            for count in 2, intervals:
                follow_a_day(rig, count)
                plain = Path(scratch, f"plain-{count}")
                places.copy("north", places.own_place(rig.settings), plain, plain=True)
                sizes_bytes.append((rig.service.journal.size_bytes(), plain.stat().st_size, len(rig.dispatches)))
            rig.kill()
        packed, plain, count = (after - before for before, after in zip(*sizes_bytes, strict=True))
        yield Row(
            f"Journal: a dispatch of 1,000 units, with {look_ahead} intervals ahead",
            f"{packed / count / 1e3:,.0f} kB",
            f"format 1: {plain / count / 1e3:,.0f} kB",
            f"{plain / packed:.1f} times as small",
            "8",
            plain >= 8 * packed,
        )


def one_interval(dispatches=3000):
    logging.disable(logging.ERROR)
    with TemporaryDirectory() as scratch, PostgreSQL() as server:
        for name in "SQLite", "PostgreSQL":
            rigs = {}
            for count in dispatches, 10 * dispatches:
                journal = {"url": server.new_database()} if name == "PostgreSQL" else {}
                rig = Rig(Path(scratch, f"{name}-{count}"), two_units(), schedule=FIVE_MINUTES, journal=journal)
                rigs[count] = _filled(rig, count)
            draw, times_s = random.Random(0), {count: [] for count in rigs}
            for _ in range(40):
                share = draw.uniform(0.05, 0.95)
                for count, rig in rigs.items():
                    times_s[count].append(_history_s(rig, NOON + 300 * round(share * count)))
            small_s, large_s = map(statistics.median, times_s.values())
            yield Row(
                f"`history` of one interval, in {10 * dispatches:,} dispatches on {name}",
                span(large_s),
                f"in {dispatches:,}: {span(small_s)}",
                f"{large_s / small_s:.2f} times the time",
                "1.2 at most",
                large_s <= 1.2 * small_s,
            )


def _filled(rig, count):
    """With its first dispatch over and over, at later times, and a sample for each."""
    rig.forecast(240)
    journal = rig.service.journal
    first = journal.reader.record(1)
    if not rig.settings.journal.url:
        journal.reader.one("PRAGMA synchronous = OFF")
    for step in range(1, count):
        time_s = NOON + 300 * step
        document = first.document.replace(iso(NOON + 300), iso(time_s + 300)).replace(iso(NOON), iso(time_s))
        journal.note("sample", time_s, {"time": iso(time_s)})
        journal.commit_dispatch(time_s, first._replace(seq=step + 1, document=document), "", {})
    rig.kill()
    return rig


def _history_s(rig, start_s):
    """Both ways of asking: for a span of time, and for why a unit was where it was."""
    started_s = time.perf_counter()
    for flags in ["--since", iso(start_s), "--until", iso(start_s + 299)], ["--at", iso(start_s + 60), "--unit", "A"]:
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            main(["history", "-c", str(rig.path), "--json", *flags])
        assert f'"{iso(start_s)}"' in printed.getvalue()
    return time.perf_counter() - started_s
