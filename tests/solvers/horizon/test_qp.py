"""A solver that stalls has a second behind it, and no gap is claimed that a bound does not show."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from piqp import instruction_set
from pytest import approx

from dispatchd import InputError, load_fleet
from dispatchd.solvers.horizon import qp
from tests import oracles
from tests.fleets import CONVEX, case, fleet_of, one, planned, random_losses, random_units, total_cost

SEEDS = int(os.environ.get("DISPATCHD_SEEDS", 40))
BUILDS = {"plain": (False, False), "avx2": (True, False), "avx512": (True, True)}


def valley(seed):
    """Tied units and a load that falls to the fleet's very minimum, which leaves a solver no interior."""
    rng = np.random.default_rng(seed)
    units = random_units(rng, rng.integers(2, 6), ["linear", "linear", "quadratic"])
    units.append(units[0] | {"id": "sister", "ramp_down_mw_per_h": 226})
    least_mw = sum(unit["p_min_mw"] for unit in units)
    loads_mw = least_mw + rng.integers(0, 60, 5)
    loads_mw[rng.integers(1, 4)] = least_mw
    return units, loads_mw.tolist()


def badly_scaled(seed):
    """Ordinary units beside one for shed load, at up to a hundred million a MWh."""
    rng = np.random.default_rng(seed)
    units = random_units(rng, rng.integers(2, 7), ["linear", "quadratic"])
    middle_mw = sum(unit["p_min_mw"] + unit["p_max_mw"] for unit in units) / 2
    units.append({"id": "shed", "p_min_mw": 0, "p_max_mw": 1000, "cost": {"c1": 10.0 ** rng.integers(4, 9)}})
    return units, (middle_mw + rng.normal(0, 12 * len(units), 6)).clip(0).round().tolist()


def agree_with_highs(make, seeds=SEEDS):
    coupled = 0
    for seed in range(seeds):
        units, loads_mw = make(seed)
        whole, least = planned(fleet_of(*units), loads_mw), oracles.least_cost_by_highs(units, loads_mw)
        assert all(each.status == "ok" for each in whole) == (least is not None), seed
        if least is not None:
            assert total_cost(whole) == approx(least, rel=1e-7), seed
            assert sum(each.lower_bound_per_h for each in whole) <= least * (1 + 1e-9), seed
            assert whole[0].gap <= 1e-7, seed
            coupled += whole[0].method == "qp"
    assert coupled >= seeds // 8


def stall_cases_are_solved():
    whole = planned(*case("qp-stall"))
    assert ({each.status for each in whole}, total_cost(whole)) == ({"ok"}, approx(29_345.48, abs=0.005))
    agree_with_highs(valley)


@pytest.mark.parametrize("build", BUILDS)
def test_a_valley_at_the_minimum_is_balanced_by_each_build_of_piqp(build):
    avx2, avx512 = BUILDS[build]
    if (avx2 and not instruction_set.avx2) or (avx512 and not instruction_set.avx512f):
        pytest.skip("this processor cannot run that build")
    # PIQP picks its build when it is first imported, by asking this module.
    script = (
        "import sys, types\n"
        f"sys.modules['piqp.instruction_set'] = types.SimpleNamespace(avx2={avx2}, avx512f={avx512})\n"
        "from tests.solvers.horizon import test_qp\n"
        "test_qp.stall_cases_are_solved()\n"
        "print(*(name for name in sys.modules if name.startswith('piqp.piqp_python')))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert done.stdout.split() == [f"piqp.piqp_python_{build}".removesuffix("_plain")], done.stderr


def test_highs_takes_over_wherever_piqp_stalls(monkeypatch):
    monkeypatch.setattr(qp, "_by_piqp", lambda *_: iter(()))
    stall_cases_are_solved()
    agree_with_highs(badly_scaled)


@pytest.mark.parametrize("lossy", [False, True])
def test_highs_alone_holds_reserve_and_the_cap_at_the_cost_that_piqp_finds(monkeypatch, lossy):
    for seed in range(SEEDS // 4):
        rng = np.random.default_rng(seed)
        units = [u | {"co2_t_per_mwh": rng.uniform(0, 1)} for u in random_units(rng, rng.integers(3, 8), CONVEX)]
        fleet = fleet_of(*units, losses=random_losses(rng, len(units)) if lossy else None)
        loads_mw = (sum(u["p_min_mw"] + u["p_max_mw"] for u in units) / 2 + rng.normal(0, 30, 4)).tolist()
        options = {"reserve": {"mw": 20}, "emissions": {"cap_t_per_h": 0.55 * max(loads_mw)}}
        usual = planned(fleet, loads_mw, options=options)
        with monkeypatch.context() as stalled:
            stalled.setattr(qp, "_by_piqp", lambda *_: iter(()))
            assert total_cost(planned(fleet, loads_mw, options=options)) == approx(total_cost(usual), rel=1e-6), seed


def test_an_unused_unit_at_a_million_does_not_blur_the_others():
    whole = planned(*case("voll-1e6"))
    assert (total_cost(whole), whole[1].price_per_mwh) == approx((73_887.25, 30), abs=0.005)
    assert whole[0].gap == 0


def test_badly_scaled_fleets_agree_with_highs():
    agree_with_highs(badly_scaled)


def test_an_answer_that_a_solver_leaves_short_of_the_optimum_shows_in_the_gap(monkeypatch):
    fleet, loads_mw = case("voll-1e6")
    exact = qp._by_piqp

    def misled(problem, *rest):
        yield next(exact(qp.Quadratic(**vars(problem) | {"square": problem.square * 3}), *rest))

    monkeypatch.setattr(qp, "_by_piqp", misled)
    monkeypatch.setattr(qp, "_by_highs", lambda *_: None)
    whole = planned(fleet, loads_mw)
    assert sum(each.lower_bound_per_h for each in whole) <= 73_887.25 < total_cost(whole) - 0.1
    assert whole[0].gap > 1e-6


def test_slopes_that_each_dip_a_little_do_not_add_up_to_a_false_optimum():
    fleet = load_fleet(Path(__file__).parents[2] / "engine/cases/slope-dip.json")
    result = one(fleet, 80, None)
    assert (result.cost_per_h, result.price_per_mwh, result.gap) == approx((1588, 19.85, 0))
    with pytest.raises(InputError, match="needs convex costs"):
        one(fleet, 80, None, {"solver": {"method": "direct"}})


def nearly_convex(seed):
    rng = np.random.default_rng(seed)
    units = random_units(rng, 3, ["linear"])
    for unit in units:
        unit["p_max_mw"] += 10
        mw = np.linspace(unit["p_min_mw"], unit["p_max_mw"], rng.integers(3, 12))
        slopes = 20 * (1 + np.cumsum(rng.normal(-0.5, 1, len(mw) - 1)) * 10 ** rng.uniform(-6, -3.7))
        unit["cost"] = {"points": np.column_stack((mw, np.cumsum([0, *(np.diff(mw) * slopes)]))).tolist()}
    middle_mw = sum(unit["p_min_mw"] + unit["p_max_mw"] for unit in units) / 2
    return units, (middle_mw + rng.normal(0, 20, 1 + 2 * (seed % 2))).clip(0).tolist()


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_the_distance_of_a_nearly_convex_curve_from_its_hull_counts_in_the_gap(method):
    with_a_gap = compared = 0
    for seed in range(SEEDS):
        units, loads_mw = nearly_convex(seed)
        fleet = fleet_of(*units)
        if not fleet.curves.all_convex or (least := oracles.least_cost_by_highs(units, loads_mw)) is None:
            continue
        whole = planned(fleet, loads_mw, options={"solver": {"method": method}})
        assert sum(each.lower_bound_per_h for each in whole) <= least * (1 + 1e-9), seed
        assert total_cost(whole) <= least * (1 + 1e-4), seed
        if method == "auto" and len(whole) == 1:
            assert total_cost(whole) == approx(least, rel=2e-7), seed
        compared, with_a_gap = compared + 1, with_a_gap + (whole[0].gap > 0)
    assert compared >= SEEDS // 3
    assert with_a_gap or method == "auto"
