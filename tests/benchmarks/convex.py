"""The direct method beside general QP solvers, and how it grows."""

import tracemalloc
from functools import partial
from time import process_time

import clarabel
import highspy
import numpy as np
import piqp
from scipy import sparse

from dispatchd import Fleet, dispatch
from tests.benchmarks.measure import Row, agree, faster, median_s, quadratic_units, span, timed

HIGHS_LIMIT_S = 10


class Case:
    """A generated quadratic fleet, where it stands, and loads that change from one solve to the next."""

    def __init__(self, count):
        self.fleet = Fleet.from_dict({"units": quadratic_units(count)})
        plate, self.c1, self.c2 = self.fleet.nameplate, self.fleet.curves.c1, self.fleet.curves.c2
        self.middle_mw = float((plate.p_min_mw + plate.p_max_mw).sum() / 2)
        self.previous_mw = dispatch(self.fleet, self.middle_mw).setpoints_mw
        self.low_mw = np.maximum(plate.p_min_mw, self.previous_mw - 120)
        self.high_mw = np.minimum(plate.p_max_mw, self.previous_mw + 120)

    def loads_mw(self, count):
        return (self.middle_mw * (1 + 0.08 * np.sin(np.arange(count)))).tolist()

    def ours(self, load_mw):
        return dispatch(self.fleet, load_mw, self.previous_mw).cost_per_h


def by_piqp(case):
    solver, ones = piqp.SparseSolver(), sparse.csc_matrix(np.ones((1, len(case.c1))))
    hessian = sparse.diags(2 * case.c2, format="csc")
    solver.setup(hessian, case.c1, ones, np.array([case.middle_mw]), x_l=case.low_mw, x_u=case.high_mw)

    def solve(load_mw):
        solver.update(b=np.array([load_mw]))
        solver.solve()
        return solver.result.info.primal_obj

    return solve


def by_clarabel(case):
    size, settings = len(case.c1), clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    rows = sparse.vstack((np.ones((1, size)), sparse.eye(size), -sparse.eye(size)), format="csc")
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * size)]
    limits = np.r_[case.middle_mw, case.high_mw, -case.low_mw]
    solver = clarabel.DefaultSolver(sparse.diags(2 * case.c2, format="csc"), case.c1, rows, limits, cones, settings)

    def solve(load_mw):
        solver.update(b=np.r_[load_mw, limits[1:]])
        return solver.solve().obj_val

    return solve


def by_highs(case):
    size, solver = len(case.c1), highspy.Highs()
    each = np.arange(size, dtype=np.int32)
    solver.silent()
    solver.setOptionValue("time_limit", HIGHS_LIMIT_S)
    solver.addVars(size, case.low_mw, case.high_mw)
    solver.changeColsCost(size, each, case.c1)
    solver.addRow(0, 0, size, each, np.ones(size))
    solver.passHessian(size, size, 1, np.arange(size + 1, dtype=np.int32), each, 2 * case.c2)

    def solve(load_mw):
        solver.changeRowBounds(0, load_mw, load_mw)
        solver.run()
        return solver.getObjectiveValue() if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal else None

    return solve


def beside_qp_solvers():
    case, results = Case(10_000), []
    for name, peer, rounds in (("PIQP", by_piqp, 100), ("Clarabel", by_clarabel, 10), ("HiGHS", by_highs, 1)):
        # By turns, so that a spell in which the machine is slow falls on both.
        solve, times_s = peer(case), []
        for load_mw in case.loads_mw(rounds):
            peer_s, theirs = timed(partial(solve, load_mw), process_time)
            ours_s, [cost, *_] = median_s(case.ours, [load_mw * (1 + step / 1000) for step in range(9)], process_time)
            if theirs is not None:  # Else it was stopped at its time limit.
                agree(cost, theirs)
            times_s.append((peer_s, ours_s))
        results.append((*np.median(times_s, axis=0), name))
    peer_s, ours_s, fastest = min(results)
    yield faster("Direct method, 10,000 units", ours_s, f"{fastest}, the fastest", peer_s, 60)


def growth():
    figures = []
    for case in (Case(10_000), Case(100_000)):
        seconds, _ = median_s(case.ours, case.loads_mw(200))
        tracemalloc.start()
        case.ours(case.middle_mw * 1.03)
        figures.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    (small_s, small_mb), (large_s, large_mb) = figures
    time, memory = large_s / small_s, large_mb / small_mb
    yield Row(
        "Growth from 10,000 to 100,000 units",
        f"{span(large_s)}, {large_mb:.1f} MB",
        f"10,000 units: {span(small_s)}, {small_mb:.1f} MB",
        f"{time:.1f} times the time, {memory:.1f} the memory",
        "13 at most",
        max(time, memory) <= 13,
    )
