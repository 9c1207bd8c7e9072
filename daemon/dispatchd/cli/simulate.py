"""`dispatchd simulate` and `dispatchd plan`: a whole forecast, one interval at a time or in one solve."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from dispatchd.cli.flags import with_flags
from dispatchd.cli.output import JsonFlag, print_json, progress, warn
from dispatchd.cli.reading import FleetFile, FleetFlags, ForecastFile, ForecastFlags
from dispatchd.cli.runs import Document, show, summary, write_table
from dispatchd.cli.solving import UNBALANCED_EXIT, SolvingFlags
from dispatchd.engine.refusal import refuse_unsupported
from dispatchd.engine.simulation import Run
from dispatchd.model.errors import InputError
from dispatchd.model.result import Dispatch, relative_gap
from dispatchd.model.timeline import LoadTarget, Timeline
from dispatchd.model.times import iso, parse_duration_s

PLAN_TIME_LIMIT_S = 28.0


@dataclass(frozen=True)
class RunFlags:
    load_target: Annotated[LoadTarget | None, typer.Option(help="Aim at an interval's mean load, or its last.")] = None
    offset: Annotated[str | None, typer.Option(metavar="TIME", help="Shift the intervals from UTC, such as 30m.")] = (
        None
    )
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write one row an interval.")] = None
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the charts as one HTML file.")] = None

    def refuse_unwritable(self, *inputs: Path) -> None:
        """Better to hear of it now than after a long run."""
        for path in filter(None, (self.csv, self.report)):
            if path.is_dir() or not path.parent.is_dir():
                raise InputError(
                    f"{path}: cannot be written: {'it is a folder' if path.is_dir() else 'no such folder'}"
                )
            if path.resolve() in [each.resolve() for each in inputs]:
                raise InputError(f"{path}: is one of the inputs, which would be lost")


@with_flags
def simulate(
    fleet_file: FleetFile,
    forecast_file: ForecastFile,
    flags: RunFlags,
    solving: SolvingFlags,
    fleets: FleetFlags,
    forecasts: ForecastFlags,
    look_ahead: Annotated[int, typer.Option(min=0, max=2016, help="Further intervals to plan for.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Dispatch a forecast interval after interval, as the service would."""
    run = _run(fleet_file, forecast_file, flags, solving, fleets, forecasts, look_ahead=look_ahead)
    _report(run, progress(run.simulate(look_ahead), len(run.starts_s())), flags, as_json, bounded=False)


@with_flags
def plan(
    fleet_file: FleetFile,
    forecast_file: ForecastFile,
    flags: RunFlags,
    solving: SolvingFlags,
    fleets: FleetFlags,
    forecasts: ForecastFlags,
    as_json: JsonFlag = False,
) -> None:
    """Solve a whole forecast at once, with ramps joining its intervals."""
    run = _run(fleet_file, forecast_file, flags, solving, fleets, forecasts, usual_time_limit_s=PLAN_TIME_LIMIT_S)
    dispatches = run.plan()
    _report(run, dispatches, flags, as_json, bounded=len(dispatches) == 1 + len(dispatches[0].plan))


def _run(
    fleet_file: Path,
    forecast_file: Path,
    flags: RunFlags,
    solving: SolvingFlags,
    fleets: FleetFlags,
    forecasts: ForecastFlags,
    *,
    look_ahead: int = 0,
    usual_time_limit_s: float | None = None,
) -> Run:
    flags.refuse_unwritable(fleet_file, forecast_file)
    options, fleet, forecast = (
        solving.options(usual_time_limit_s),
        fleets.read(fleet_file),
        forecasts.read(forecast_file),
    )
    if problems := forecast.misfits(fleet, net_load=bool(forecasts.net_load)):
        raise InputError(*(f"{forecast_file}: {problem}" for problem in problems))
    refuse_unsupported(fleet, options, look_ahead, forecast_reserve=any(point.reserve_mw for point in forecast.points))
    try:
        offset_s = parse_duration_s(flags.offset or "0s")
    except ValueError as error:
        raise InputError(f"--offset: {error}") from None
    timeline = Timeline().merged(forecast, solving.interval_s)
    run = Run(fleet, timeline, options, solving.interval_s, offset_s, flags.load_target or "mean")
    if partial_s := run.partly_covered_s():
        first_s = timeline.spans[0].start_s % run.interval_s
        fix = f"--offset {first_s / 60:g}m" if first_s != offset_s % run.interval_s else "a shorter --interval"
        warn(
            f"{forecast_file}: covers only a part of the interval from {iso(partial_s[0])} "
            f"({len(partial_s)} such in all), which is dispatched and costed whole; {fix} may fit it better"
        )
    return run


def _report(run: Run, dispatches: Iterable[Dispatch], flags: RunFlags, as_json: bool, bounded: bool) -> None:
    documents: list[Document] = [
        {"seq": seq, "revision": 0, "start": iso(start_s), "end": iso(start_s + run.interval_s)} | dispatch.to_dict()
        for seq, (dispatch, start_s) in enumerate(zip(dispatches, run.starts_s(), strict=True), 1)
    ]
    hours = run.interval_s / 3600
    totals = summary(documents, hours)
    if bounded:
        bounds = [document["lower_bound_per_h"] for document in documents]
        bound = None if None in bounds else sum(bounds) * hours
        totals |= {"lower_bound": bound, "gap": relative_gap(totals["total_cost"], bound)}
    if flags.csv:
        write_table(flags.csv, documents)
    if flags.report:
        from dispatchd.adapters.console.report import write_report

        write_report(flags.report, run.fleet.name or "Dispatch", documents)
    if as_json:
        print_json(totals | {"dispatches": documents})
    show(documents, totals, table=not as_json)
    if any(document["status"] in ("short", "surplus") for document in documents):
        raise typer.Exit(UNBALANCED_EXIT)
    raise typer.Exit(int(any(n["code"] == "solver_failed" for document in documents for n in document["notices"])))
