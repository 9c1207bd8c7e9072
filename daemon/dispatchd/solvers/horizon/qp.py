"""The call to PIQP."""

import numpy as np
import piqp

from dispatchd.model.arrays import Floats
from dispatchd.solvers.common.problem import SolverError
from dispatchd.solvers.horizon.problem import Misses
from dispatchd.solvers.horizon.program import Matrix, Program

# A horizon with no room to spare can stall an interior-point method. Another scaling or a wider tolerance gets it
# through; windows and balance are made exact afterwards either way.
_ATTEMPTS = [
    (tolerance, settings)
    for tolerance in (1e-9, 1e-8, 1e-6)
    for settings in ({}, {"preconditioner_scale_cost": True}, {"reg_lower_limit": 1e-14, "tau": 0.9})
]


def minimise(
    program: Program, hessian: Matrix, linear: Floats, allowed: Misses, price_scale: float
) -> tuple[Floats, Floats, Floats]:
    """The variables, and the duals of balance and of reserve."""
    count, (lower, upper) = program.count, program.row_limits(allowed)
    balance, others = program.matrix[:count].tocsc(), program.matrix[count:].tocsc()
    bounds = np.zeros_like(linear), program.x_upper
    # The objective leaves out the cost of the floors and may be near 0, so its tolerance follows the whole cost.
    size_mw = max(float(program.floor_mw.sum() + program.width_mw.sum()), 1)
    hessian, linear = hessian / price_scale, linear / price_scale
    for tolerance, settings in _ATTEMPTS:
        solver = piqp.SparseSolver()
        precision = {"eps_abs": tolerance, "eps_rel": tolerance / 1e3, "eps_duality_gap_abs": tolerance / 1e3 * size_mw}
        for name, value in (precision | {"eps_duality_gap_rel": tolerance / 1e3, "max_iter": 100} | settings).items():
            setattr(solver.settings, name, value)
        solver.setup(hessian, linear, balance, lower[:count], others, lower[count:], upper[count:], *bounds)
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            result = solver.result
            return np.clip(result.x, *bounds), -price_scale * result.y, price_scale * result.z_l[count : 2 * count]
    raise SolverError(f"the QP solver ended with {status.name}")
