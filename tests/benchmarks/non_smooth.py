"""The proof beside SCIP, and the searches beside mealpy."""

import math
import statistics
from itertools import pairwise

import numpy as np
import pyscipopt
from mealpy import GA, HS, PSO, FloatVar, Problem

from dispatchd import Fleet, dispatch
from dispatchd.engine.prepare import problem_for, situation_for
from dispatchd.engine.solve import solve
from dispatchd.model.inputs import Demand, Inputs
from dispatchd.model.options import Options
from dispatchd.solvers.common.budget import Budget
from dispatchd.solvers.nonconvex.search_space import Space
from tests import oracles
from tests.benchmarks.measure import agree, faster, median_s, public_case, timed

SCIP_LIMIT_S = 60
EVALUATIONS, POPULATION, SEEDS = 50_000, 100, range(5)


def sine_cost(model, unit, mw):
    cost, ripple, total = unit["cost"], model.addVar(), model.addVar()
    wave = cost.get("valve_e", 0) * pyscipopt.sin(cost.get("valve_f", 0) * (unit["p_min_mw"] - mw))
    model.addCons(ripple >= wave)
    model.addCons(ripple >= -wave)
    model.addCons(total >= cost["c0"] + cost["c1"] * mw + cost["c2"] * mw * mw + ripple)
    return total


def piecewise_cost(model, unit, mw):
    """Eight chords to a hump, in the incremental formulation."""
    step_mw = math.pi / unit["cost"].get("valve_f", 1) / 8
    knots_mw = np.r_[np.arange(unit["p_min_mw"], unit["p_max_mw"], step_mw), unit["p_max_mw"]]
    costs = oracles.unit_cost(unit, knots_mw)
    fills = [model.addVar(ub=1) for _ in knots_mw[1:]]
    for lower, upper in pairwise(fills):
        full = model.addVar(vtype="B")
        model.addCons(upper <= full)
        model.addCons(full <= lower)
    model.addCons(mw == knots_mw[0] + pyscipopt.quicksum(w * f for w, f in zip(np.diff(knots_mw), fills, strict=True)))
    return costs[0] + pyscipopt.quicksum(c * f for c, f in zip(np.diff(costs), fills, strict=True))


def by_scip(units, load_mw, cost_of):
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": SCIP_LIMIT_S, "limits/gap": 1e-6})
    outputs = [model.addVar(lb=unit["p_min_mw"], ub=unit["p_max_mw"]) for unit in units]
    model.addCons(pyscipopt.quicksum(outputs) == load_mw)
    model.setObjective(pyscipopt.quicksum(cost_of(model, unit, mw) for unit, mw in zip(units, outputs, strict=True)))
    seconds, _ = timed(model.optimize)
    return seconds, model, oracles.fleet_cost(units, np.array([model.getVal(mw) for mw in outputs]))


def proof():
    label, units, [load_mw, *_] = public_case("valve40", 40, "valve")
    fleet = Fleet.from_dict({"units": units})
    ours_s, [result, *others] = median_s(lambda seed: dispatch(fleet, load_mw, seed=seed), range(9))
    agree([other.lower_bound_per_h for other in others], result.cost_per_h)
    peer_s, model, cost = by_scip(units, load_mw, sine_cost)
    # Each side's bound must lie under the other's dispatch.
    agree(
        [min(model.getDualbound(), result.cost_per_h), min(result.lower_bound_per_h, cost)],
        [model.getDualbound(), result.lower_bound_per_h],
    )
    unfinished = model.getStatus() == "timelimit"
    peer = f"SCIP, sine model{f', stopped at a gap of {model.getGap():.2%}' if unfinished else ''}"
    yield faster(f"{label} with valve points, proved to 1e-6", ours_s, peer, peer_s, 100, unfinished)
    peer_s, model, cost = by_scip(units, load_mw, piecewise_cost)
    agree(cost, result.cost_per_h, within=1e-4)
    yield faster("The same", ours_s, "SCIP, piecewise model", peer_s, None)


class Repaired(Problem):
    def __init__(self, problem, seed):
        self.space = Space(problem, seed, EVALUATIONS, Budget(math.inf))
        super().__init__(FloatVar(self.space.low_mw, self.space.high_mw), "min", log_to=None)

    def correct_solution(self, x):
        return self.space.repair(x[None])[0][0]

    def generate_solution(self, encoded=True):
        return self.correct_solution(self.space.uniform(1)[0])

    def obj_func(self, x):
        return self.space.problem.cost_per_h(x)


def searches():
    label, units, [load_mw, *_] = public_case("valve40", 40, "valve")
    fleet, inputs, epochs = Fleet.from_dict({"units": units}), Inputs(Demand(load_mw)), EVALUATIONS // POPULATION - 1
    problem = problem_for(situation_for(fleet, inputs, Options()))
    peers = {
        "pso": lambda: PSO.LDW_PSO(epochs, POPULATION, c1=2, c2=2),
        "ga": lambda: GA.BaseGA(epochs, POPULATION, pc=0.9, pm=0.02, selection="tournament", k_way=0.02),
        "hs": lambda: HS.OriginalHS(epochs, POPULATION, c_r=0.95),
    }
    for method, peer in peers.items():

        def ours(seed, method=method):
            solver = {"method": method, "seed": seed, "finish": False, "search": {"evaluations": EVALUATIONS}}
            return solve(fleet, inputs, Options(solver=solver)).cost_per_h

        ours_s, costs = median_s(ours, SEEDS)
        runs = [timed(lambda peer=peer, seed=seed: peer().solve(Repaired(problem, seed), seed=seed)) for seed in SEEDS]
        agree([best.solution.sum() for _, best in runs], load_mw)
        cost, peer_cost = statistics.mean(costs), statistics.mean(best.target.fitness for _, best in runs)
        row = faster(
            f"{label}, `{method}` without the finish", ours_s, "mealpy", statistics.median(s for s, _ in runs), 20
        )
        yield row._replace(
            ours=f"{row.ours}, cost {cost:,.0f}",
            peer=f"{row.peer}, cost {peer_cost:,.0f}",
            target="20, at no higher cost",
            met=row.met and cost <= peer_cost,
        )
