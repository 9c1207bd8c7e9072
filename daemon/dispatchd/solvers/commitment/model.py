"""A commitment problem as one mixed-integer program.

Curved costs, losses and line limits are written only as far as they have proved to matter. `Approximation` keeps what
has been learnt of them, and a `Model` is built anew each time that it grows.
"""

import numpy as np

from dispatchd.model.arrays import Bools, Floats, Ints
from dispatchd.model.commitment import REQUIREMENTS, CommitmentProblem, Schedule
from dispatchd.solvers.commitment.balance import Balance, LossTangents
from dispatchd.solvers.commitment.costs import Costs
from dispatchd.solvers.commitment.milp import ABSENT, Answer, Milp, values
from dispatchd.solvers.commitment.outputs import Outputs
from dispatchd.solvers.commitment.reserve import Offers, add_reserve
from dispatchd.solvers.commitment.stores import add_stores
from dispatchd.solvers.commitment.switching import add_switching
from dispatchd.solvers.horizon.constraints.lines import IntactLines, Lines, LinesAfterOutages

TIE_BREAK = 1e-5


class Approximation:
    """The tangents of costs and losses, and the line limits, that the program has so far."""

    def __init__(self, problem: CommitmentProblem, gap: float) -> None:
        self.costs, self.losses = Costs(problem, gap), LossTangents(problem)
        kinds = (IntactLines, LinesAfterOutages)
        self.lines: list[Lines] = [kind(problem.situations, ()) for kind in kinds if kind.applies(problem.situations)]

    def add_broken_limits(self, output_mw: Floats) -> bool:
        """Take on the line limits that these outputs break, and say if there were any."""
        added = [each.extend(output_mw) for each in self.lines]
        return any(added)


class Model:
    """The program, and the way from its solutions back to schedules."""

    def __init__(self, problem: CommitmentProblem, approximation: Approximation) -> None:
        self.problem, self.milp, segments = problem, Milp(), approximation.costs.segments()
        switching = add_switching(self.milp, problem, segments.floor_per_h * problem.interval_h)
        self.on, self.outputs = switching.on, Outputs(self.milp, problem, switching, segments)
        offers = Offers(self.outputs)
        self._balance = balance = Balance(self.outputs, approximation.losses)
        self._reserve_rows, reserve_short = add_reserve(self.outputs, offers)
        balance.add_capacity(self.outputs, reserve_short)
        slacks = {
            "balance": np.array([balance.short, balance.surplus]),
            "reserve": reserve_short,
            "final_energy": add_stores(self.outputs, offers, self._reserve_rows),
            "emission_cap": self._add_emission_cap(),
        } | {each.name: self._add_lines(each) for each in approximation.lines}

        self.missed = self.milp.variables(np.ones(len(REQUIREMENTS), dtype=bool))
        """For each requirement, the variable that sums its shortfalls."""
        sums = self.milp.rows(np.ones(len(REQUIREMENTS), dtype=bool), 0, 0)
        self.milp.add(sums, self.missed, -1)
        for name, variables in slacks.items():
            self.milp.add(sums[REQUIREMENTS.index(name)], variables)
        self.dearest_per_mwh = max(float(np.abs(segments.slope_per_mwh).max(initial=0)), 1.0)

    def limits(self, allowed: Floats, online: Bools | None = None, free: Bools | bool = False) -> tuple[Floats, Floats]:
        """The variables' limits with these shortfalls allowed, and the units as in `online` except where `free`."""
        low, high = self.milp.low.copy(), self.milp.high.copy()
        high[self.missed] = allowed
        if online is not None:
            fixed = ~np.broadcast_to(free, online.shape)
            low[self.on[fixed]] = high[self.on[fixed]] = online[fixed]
        return low, high

    def schedule(self, x: Floats, duals: Floats | None = None) -> Schedule:
        """The schedule in a whole solution."""
        online = x[self.on] > 0.5
        output_mw = np.where(online, self.outputs.output_mw(x), 0.0)
        if duals is None or not self.problem.study.pglib_rules:
            return Schedule(online, output_mw)
        prices = np.array([duals[self._balance.rows[:, 0]], values(duals, self._reserve_rows)])
        return Schedule(online, output_mw, prices / self.problem.interval_h)

    def counted_loss_mw(self, x: Floats) -> Floats:
        """What a solution takes each interval's losses to be."""
        return values(x, self._balance.loss)

    def cost_preferring_later_imbalance(self) -> Floats:
        """Of equally cheap ways to miss the load, the latest leaves most time for a remedy."""
        cost, sooner = self.milp.cost.copy(), np.arange(self.problem.shape[0], 0, -1)[:, None]
        for slacks in (self._balance.short, self._balance.surplus):
            cost[slacks[slacks != ABSENT]] = np.broadcast_to(TIE_BREAK * sooner, slacks.shape)[slacks != ABSENT]
        return cost

    def dispatched(self, online: Bools, until_s: float) -> Answer:
        """The outputs for a given commitment, with a steep price on each shortfall."""
        cost = self.cost_preferring_later_imbalance()
        cost[self.missed] = self.dearest_per_mwh * np.geomspace(1e5, 1e2, len(REQUIREMENTS))
        return self.milp.solve(self.limits(np.full(len(REQUIREMENTS), np.inf), online), cost=cost, until_s=until_s)

    def _add_emission_cap(self) -> Ints:
        cap_t_per_h, study = self.problem.study.options.emissions.cap_t_per_h, self.problem.study
        capped = np.full(self.problem.shape[0], cap_t_per_h is not None)
        rows, excess = self.milp.rows(capped, upper=cap_t_per_h or 0), self.milp.variables(capped)
        self.outputs.add(rows[:, None], study.fleet.co2_t_per_mwh)
        self.milp.add(rows, excess, -1)
        return excess

    def _add_lines(self, lines: Lines) -> Ints:
        """The variables for overloads. Those that have a price are no shortfall."""
        milp, overloads = self.milp, [np.zeros(0, dtype=np.intp)]
        for t, limits in enumerate(lines.rows):
            if len(limits):
                price = (lines.penalty or 0) * self.problem.interval_h
                overloads.append(milp.variables(np.ones(limits.group.max() + 1, dtype=bool), cost=price))
                rows = milp.rows(np.ones(len(limits), dtype=bool), upper=limits.room_mw)
                milp.add(rows[:, None], self.outputs.variables[t], limits.per_unit)
                milp.add(rows, overloads[-1][limits.group], -1 / limits.outages)
        return overloads[0] if lines.penalty else np.concatenate(overloads)
