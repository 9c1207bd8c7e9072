"""What a method cannot honour is refused by name, before anything is solved."""

from collections.abc import Sequence

import numpy as np

from dispatchd.model.errors import InputError
from dispatchd.model.fleet import Fleet
from dispatchd.model.options import Options
from dispatchd.solvers.registry import METHODS


def refuse_unsupported(fleet: Fleet, options: Options, look_ahead: int = 0, forecast_reserve: bool = False) -> None:
    """Raise an `InputError` that lists each thing that the options ask for and cannot have, with its remedy."""
    solver, reserve = options.solver, options.reserve
    entry, problems = METHODS[solver.method], []
    if not entry.non_convex and (fleet.nameplate.zones_mw or not fleet.curves.all_convex):
        units = sorted({*np.flatnonzero(~fleet.curves.convex).tolist(), *fleet.nameplate.zones_mw})
        problems.append(
            f"method {solver.method!r} needs convex costs and no prohibited zones, which rules out "
            f"{_some([fleet.ids[unit] for unit in units])}; use 'auto'"
        )
    if not entry.coupled:
        constraints = {
            "look-ahead": look_ahead,
            "reserve": forecast_reserve or reserve.is_required,
            "an emission cap": options.emissions.cap_t_per_h is not None,
            "a grid": fleet.spec.grid is not None,
            "storage": fleet.stores is not None,
        }
        problems += [f"method {solver.method!r} cannot honour {c}; use 'auto'" for c, on in constraints.items() if on]
    if fleet.spec.grid is None and (options.grid.secure or options.grid.penalty_per_mw):
        asked = "secure dispatch" if options.grid.secure else "a line penalty"
        problems.append(f"{asked} needs a grid; add [grid] to the fleet, or read a MATPOWER case's with --grid")
    if fleet.ids_losing_their_next_mw and solver.loss_model == "exact":
        problems.append(
            f"losses: more output from {_some(fleet.ids_losing_their_next_mw)} would deliver less; "
            "if the coefficients are per-unit, add base_mva"
        )
    if solver.loss_model == "estimated" and fleet.losses is None:
        problems.append("loss model 'estimated' needs a [losses] table in the fleet; add one, or use 'exact'")
    if solver.loss_model == "scaled" and fleet.losses is None and solver.first_loss_mw is None:
        problems.append(
            "loss model 'scaled' needs a first loss (solver.first_loss_mw, --first-loss) or a [losses] table; "
            "give either, or use 'exact'"
        )
    if solver.efficiency_weighting:
        lacking = [unit.id for unit in fleet.spec.units if unit.kind == "thermal" and unit.efficiency is None]
        if lacking:
            problems.append(
                f"efficiency weighting needs an efficiency for {_some(lacking)}; "
                "add `efficiency` to each in the fleet, or turn the weighting off"
            )
    if problems:
        raise InputError(*problems)


def _some(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
