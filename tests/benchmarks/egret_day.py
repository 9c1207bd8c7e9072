"""One PGLib-UC instance by Egret's tight model and HiGHS, in a process that can be ended. Imports are not timed."""

import json
import sys
import time

from egret.models.unit_commitment import create_tight_unit_commitment_model
from egret.parsers.pglib_uc_parser import create_ModelData
from pyomo.contrib.solver.solvers.highs import Highs

if __name__ == "__main__":
    started_s = time.perf_counter()
    model = create_tight_unit_commitment_model(
        create_ModelData(sys.argv[1]), network_constraints="copperplate_power_flow"
    )
    solver = Highs()
    solver.set_instance(model)
    built_s = time.perf_counter() - started_s
    result = solver.solve(model, rel_gap=float(sys.argv[2]), load_solutions=False)
    print(json.dumps([built_s, time.perf_counter() - started_s, result.incumbent_objective, result.objective_bound]))
