"""PyPSA with HiGHS, and PYPOWER, each from a case's matrices to its cost per hour and its buses' prices."""

import networkx as nx
import numpy as np
import pypsa
from pypower.idx_bus import LAM_P
from pypower.ppoption import ppoption
from pypower.rundcopf import rundcopf

from tests.benchmarks.beside_pypsa import SOLVER
from tests.benchmarks.grid_cases import AT_BUS, C0, C1, C2, FROM, GS, NUMBER, P_MAX, P_MIN, PD, RATE, TAP, TO, X


def by_pypsa(case, outages=None):
    """Secure against the loss of each of `outages`, which are rows of `branch`, if they are given."""
    bus, gen, cost, branch, network = case.bus, case.gen, case.gencost, case.branch, pypsa.Network()
    buses, size_mw = _names(bus[:, NUMBER]), np.maximum(gen[:, P_MAX], 1)
    network.add("Bus", buses)
    network.add("Load", buses, bus=buses, p_set=bus[:, PD] + bus[:, GS])
    network.add(
        "Generator",
        _names(range(len(gen))),
        bus=_names(gen[:, AT_BUS]),
        p_nom=size_mw,
        p_min_pu=gen[:, P_MIN] / size_mw,
        p_max_pu=gen[:, P_MAX] / size_mw,
        marginal_cost=cost[:, C1],
        marginal_cost_quadratic=cost[:, C2],
    )
    network.add(
        "Line",
        _names(range(len(branch))),
        bus0=_names(branch[:, FROM]),
        bus1=_names(branch[:, TO]),
        # PyPSA's base is 1 MVA, and the cases' 100.
        x=branch[:, X] * np.where(branch[:, TAP], branch[:, TAP], 1) / 100,
        s_nom=branch[:, RATE],
    )
    if outages is None:
        status, condition = network.optimize(**SOLVER)
    else:
        solver = {key: value for key, value in SOLVER.items() if key != "include_objective_constant"}
        status, condition = network.optimize.optimize_security_constrained(branch_outages=_names(outages), **solver)
    if condition != "optimal":
        raise SystemExit(f"PyPSA did not solve {case.label}: {status}, {condition}")
    return network.objective + cost[:, C0].sum(), network.buses_t.marginal_price[buses].to_numpy()[0]


def by_pypower(case):
    gen = np.pad(case.gen, ((0, 0), (0, 21 - case.gen.shape[1])))
    matrices = {"bus": case.bus, "gen": gen, "gencost": case.gencost, "branch": case.branch}
    result = rundcopf(
        {"version": "2", "baseMVA": 100.0, **matrices}, ppoption(VERBOSE=0, OUT_ALL=0, OPF_IGNORE_ANG_LIM=1)
    )
    if not result["success"]:
        raise SystemExit(f"PYPOWER did not solve {case.label}")
    return result["f"], result["bus"][:, LAM_P]


def outages_that_leave_it_whole(case):
    ends = case.branch[:, [FROM, TO]].tolist()
    bridges = set(map(frozenset, nx.bridges(nx.MultiGraph(ends))))
    return [row for row, pair in enumerate(ends) if frozenset(pair) not in bridges]


def _names(numbers):
    return [f"{number:.0f}" for number in numbers]
