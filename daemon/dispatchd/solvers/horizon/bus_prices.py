"""The price at each bus: that of the balance, plus its island's, less each full line's price times the bus's effect."""

from collections.abc import Callable, Mapping

import numpy as np

from dispatchd.model.arrays import BALANCE_MW, Floats
from dispatchd.model.grid.prices import BindingLimit, GridPrices
from dispatchd.solvers.horizon.constraints.islands import Islands
from dispatchd.solvers.horizon.constraints.lines import IntactLines, Lines
from dispatchd.solvers.horizon.problem import Horizon
from dispatchd.solvers.horizon.program import Program

NO_PRICE = 1e-7


def prices_may_part(horizon: Horizon, plan_mw: Floats) -> bool:
    """Whether there is an island, or a line near its limit. Such a line is given a row if it has none."""
    for each in horizon.constraints:
        if isinstance(each, IntactLines):
            each.add_full(plan_mw)
    return any(
        isinstance(each, Islands) or (isinstance(each, Lines) and any(each.rows)) for each in horizon.constraints
    )


def bus_prices(program: Program, t: int, duals_for: Callable[[Mapping[int, float]], Floats | None]) -> GridPrices:
    """Interval `t`'s prices. `duals_for` gives the dual prices for a rise in the limits of some rows."""
    horizon, output_mw = program.horizon, program.about_mw[t]
    state, step = horizon.situations[t].grid, horizon.steps[t]
    assert state
    island, balance = state.topology.island_of_bus, int(program.rows["balance"][t])
    # One more MW can be had only in an island that balances, and has a unit that can move.
    priced = np.bincount(state.island_of_unit, step.windows.high_mw > step.windows.low_mw, state.topology.islands) > 0
    island_rows = np.zeros(0, dtype=np.intp)
    if state.is_split:
        islands = next(each for each in horizon.constraints if isinstance(each, Islands))
        island_rows = islands.rows_in(program, t)
        priced[state.live_islands] &= np.abs(islands.imbalances_mw(t, output_mw)) <= BALANCE_MW
    elif abs(horizon.balance.shortfall(t, output_mw)) > BALANCE_MW:
        priced[:] = False
    more_load = dict(zip(island_rows.tolist(), priced[state.live_islands].astype(float).tolist(), strict=False))
    if not priced.any() or (duals := duals_for(more_load | {balance: float(priced.sum())})) is None:
        return GridPrices(np.full(len(island), np.nan))

    by_island = np.where(priced, duals[balance], np.nan)
    if state.is_split:
        by_island[state.live_islands] += duals[island_rows]
    on_lines, binding = np.zeros(len(state.grid.line_ids)), list[BindingLimit]()
    for lines in (each for each in horizon.constraints if isinstance(each, Lines)):
        prices = -duals[lines.rows_in(program, t)]
        prices[prices < NO_PRICE] = 0
        on_lines += lines.rows[t].line_charges(prices)
        binding += _binding(lines, t, output_mw, prices)
    price_per_mwh = by_island[island] - state.sensitivities(on_lines[:, None])[:, 0]
    return GridPrices(price_per_mwh.round(9) + 0, tuple(sorted(binding, key=lambda each: -each.price_per_mwh)))


def _binding(lines: Lines, t: int, output_mw: Floats, prices: Floats) -> list[BindingLimit]:
    """A row that stands for several outages goes by the name of the worst."""
    rows, found = lines.rows[t], dict[tuple[int, int | None], BindingLimit]()
    for row in np.flatnonzero(prices).tolist():
        path, outages, price = rows.limits[row].path, rows.limits[row].outages, float(prices[row])
        outage, charges = outages[0] if outages else None, price * rows.per_unit[row]
        if same := found.get((path, outage)):
            price, charges = price + same.price_per_mwh, charges + same.unit_charges_per_mwh
        flow_mw = rows.state.flow_after_mw(output_mw, path, outage)
        found[path, outage] = BindingLimit(path, outage, flow_mw, float(rows.limit_mw[row]), round(price, 9), charges)
    return list(found.values())
