"""What a plan must keep to. Each constraint is one file here, with a twin of the same name in `engine/check/`.

To add one, subclass `Requirement` if it may have to be missed, or else `Constraint`, and put it in `CONSTRAINTS`. Give
it `binds`, or a single interval will never be solved with it, and `notices`, which names its shortfall as an alarm.
Then write its twin, and put that in `engine.check.TWINS`. `emission_cap.py` is the shortest pair to start from.
"""

from dispatchd.solvers.horizon.constraints.balance import Balance
from dispatchd.solvers.horizon.constraints.base import Constraint
from dispatchd.solvers.horizon.constraints.emission_cap import EmissionCap
from dispatchd.solvers.horizon.constraints.final_energy import FinalEnergy
from dispatchd.solvers.horizon.constraints.islands import Islands
from dispatchd.solvers.horizon.constraints.lines import IntactLines, LinesAfterOutages
from dispatchd.solvers.horizon.constraints.ramps import Ramps
from dispatchd.solvers.horizon.constraints.reserve import SpinningReserve
from dispatchd.solvers.horizon.constraints.storage import Storage

CONSTRAINTS: tuple[type[Constraint], ...] = (
    Ramps,
    Storage,
    Islands,
    Balance,
    IntactLines,
    LinesAfterOutages,
    SpinningReserve,
    EmissionCap,
    FinalEnergy,
)
"""In order of priority: where they cannot all be kept, the later one gives way."""
