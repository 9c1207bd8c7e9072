"""`dispatchd compare`: every method on one problem."""

from importlib import import_module
from statistics import mean, pstdev
from typing import Annotated, Any

import typer

from dispatchd.cli.flags import with_flags
from dispatchd.cli.output import JsonFlag, figure, print_json, print_table, progress
from dispatchd.cli.reading import FleetFile, FleetFlags
from dispatchd.cli.solving import UNBALANCED_EXIT, AvailableFlag, LoadFlag, NetLoadFlag, SolvingFlags, available_mw
from dispatchd.engine.api import demand_for
from dispatchd.engine.solve import solve
from dispatchd.model.errors import DispatchError, InputError
from dispatchd.model.fleet import Fleet
from dispatchd.model.inputs import Inputs
from dispatchd.model.options import Method, Options
from dispatchd.model.result import relative_gap
from dispatchd.solvers.registry import METHODS


@with_flags
def compare(
    fleet_file: FleetFile,
    load_mw: LoadFlag,
    solving: SolvingFlags,
    reading: FleetFlags,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="Runs of each search, from --seed upward.")] = 5,
    available: AvailableFlag = None,
    net_load: NetLoadFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Run every method on one interval, with cost, gap, time and the spread over seeds."""
    options, fleet = solving.options(), reading.read(fleet_file)
    inputs = Inputs(demand_for(fleet, load_mw, available_mw(available), net_load), solving.interval_s / 3600)
    methods: list[Method] = list(dict.fromkeys(("auto", solving.method) if solving.method else METHODS))
    # Some methods load a library on first use, which should not count as their time.
    for module in ("dispatchd.engine.horizon", "scipy.special"):
        import_module(module)
    rows = [_row(fleet, inputs, options, method, seeds) for method in progress(methods, len(methods))]
    solved = [row for row in rows if "refused" not in row]
    if not solved:
        raise InputError(rows[0]["refused"])
    bound = max((row["lower_bound_per_h"] for row in solved if row["lower_bound_per_h"] is not None), default=None)
    for row in solved:
        row["gap"] = relative_gap(row["cost_per_h"], bound)
    if as_json:
        print_json({"load_mw": load_mw, "lower_bound_per_h": bound, "methods": rows})
    else:
        _show(solved, [row["refused"] for row in rows if "refused" in row])
    raise typer.Exit(UNBALANCED_EXIT if any(row["status"] != "ok" for row in solved) else 0)


def _row(fleet: Fleet, inputs: Inputs, options: Options, method: Method, seeds: int) -> dict[str, Any]:
    runs = []
    for seed in range(options.solver.seed, options.solver.seed + (seeds if METHODS[method].seeded else 1)):
        solver = options.solver.model_copy(update={"method": method, "seed": seed})
        try:
            run = solve(fleet, inputs, options.model_copy(update={"solver": solver}))
        except (InputError, DispatchError) as error:
            return {"method": method, "refused": str(error)}
        if run.status == "held":
            return {"method": method, "refused": run.notices[-1].message}
        runs.append(run)
    costs = [run.cost_per_h for run in runs]
    return {
        "method": method,
        "status": runs[0].status,
        "runs": len(runs),
        "cost_per_h": min(costs),
        "mean_cost_per_h": mean(costs),
        "worst_cost_per_h": max(costs),
        "deviation_per_h": pstdev(costs),
        "lower_bound_per_h": runs[0].lower_bound_per_h,
        "solve_ms": mean(run.solve_ms for run in runs),
        "time_limit_hit": any(run.stopped_at_step is not None for run in runs),
    }


def _show(rows: list[dict[str, Any]], refusals: list[str]) -> None:
    costs = ("cost_per_h", "mean_cost_per_h", "worst_cost_per_h", "deviation_per_h")
    print_table(
        ["Method", "Runs", "Best cost/h", "Mean", "Worst", "Deviation", "Gap of best", "ms a run", "Status"],
        [
            [
                row["method"],
                str(row["runs"]),
                *(figure(row[key]) for key in costs),
                "-" if row["gap"] is None else f"{row['gap']:.4%}",
                figure(row["solve_ms"], 1),
                row["status"] + (", time limit hit" if row["time_limit_hit"] else ""),
            ]
            for row in rows
        ],
        left=(0, 8),
    )
    for refusal in refusals:
        print(f"Left out: {refusal}")
