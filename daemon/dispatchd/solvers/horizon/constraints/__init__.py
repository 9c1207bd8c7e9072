"""What a plan must keep to. Each constraint is one file here, with a twin of the same name in `engine/check/`."""

from dispatchd.solvers.horizon.constraints.balance import Balance
from dispatchd.solvers.horizon.constraints.base import Constraint
from dispatchd.solvers.horizon.constraints.emission_cap import EmissionCap
from dispatchd.solvers.horizon.constraints.ramps import Ramps
from dispatchd.solvers.horizon.constraints.reserve import SpinningReserve

CONSTRAINTS: tuple[type[Constraint], ...] = (Ramps, Balance, SpinningReserve, EmissionCap)
"""In order of priority: where they cannot all be kept, the later one gives way."""
