"""Second opinions that share nothing with the product: they read the fleet's plain data and use other solvers."""

from itertools import pairwise

import clarabel
import highspy
import numpy as np
from scipy import sparse


def unit_cost(unit, mw):
    cost = unit["cost"]
    if "points" in cost:
        return np.interp(mw, *zip(*cost["points"], strict=True))
    if "fuels" in cost:
        within = [(f["p_min_mw"] - 1e-8 <= mw) & (mw <= f["p_max_mw"] + 1e-8) for f in cost["fuels"]]
        each = [unit_cost({"p_min_mw": f["p_min_mw"], "cost": f}, mw) for f in cost["fuels"]]
        return np.where(within, each, np.inf).min(axis=0)
    ripple = np.abs(cost.get("valve_e", 0) * np.sin(cost.get("valve_f", 0) * (unit["p_min_mw"] - mw)))
    return cost.get("c0", 0) + cost.get("c1", 0) * mw + cost.get("c2", 0) * mw**2 + ripple


def fleet_cost(units, setpoints_mw):
    return sum(unit_cost(unit, setpoints_mw[..., i]) for i, unit in enumerate(units))


def loss_mw(losses, mw):
    if not losses:
        return 0 * mw[..., 0]
    base = losses.get("base_mva", 1)
    linear = mw @ np.array(losses.get("b0", np.zeros(mw.shape[-1])))
    return np.einsum("...i,ij,...j", mw, np.array(losses["b"]) / base, mw) + linear + losses.get("b00", 0) * base


def allowed(unit, mw):
    inside = (mw >= unit["p_min_mw"] - 1e-9) & (mw <= unit["p_max_mw"] + 1e-9)
    for low, high in unit.get("prohibited_zones_mw", []):
        inside &= (mw <= low + 1e-9) | (mw >= high - 1e-9)
    return inside


def balanced_grid(units, losses, load_mw, step_mw=1.0):
    """Every allowed dispatch with all units but one on a grid, and that one making the balance."""
    found = []
    for slack in range(len(units)):
        axes = [np.arange(u["p_min_mw"], u["p_max_mw"] + 1e-9, step_mw) for u in units]
        axes[slack] = [0.0]
        mw = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(units))
        for _ in range(25 if losses else 1):
            mw[:, slack] = np.clip(mw[:, slack] + load_mw + loss_mw(losses, mw) - mw.sum(axis=1), -1, 500)
        good = np.abs(mw.sum(axis=1) - loss_mw(losses, mw) - load_mw) < 1e-9
        found.append(mw[good & np.all([allowed(unit, mw[:, i]) for i, unit in enumerate(units)], axis=0)])
    return np.concatenate(found)


def convex_horizon(units, loads_mw, previous_mw=None, reserve_mw=0, largest=False, cap=None, losses=None):
    """The least cost by Clarabel, with a variable for each output and each cost; None if there is no such plan."""
    count, size = len(loads_mw), len(units)
    output, epigraph, offer = np.arange(3 * count * size).reshape(3, count, size)
    square, linear, constant = np.zeros(output.size * 3), np.zeros(output.size * 3), 0.0
    equal, at_most, cones = [], [], []
    for t, load_mw in enumerate(loads_mw):
        if losses:
            cones += _loss_cone(losses, output[t], load_mw)
        else:
            equal.append((dict.fromkeys(output[t], 1), load_mw))
        at_most.append((dict.fromkeys(offer[t], -1), -reserve_mw))
        if cap is not None:
            at_most.append(({p: u.get("co2_t_per_mwh", 0) for p, u in zip(output[t], units, strict=True)}, cap))
        for i, unit in enumerate(units):
            p, z, r, cost = output[t, i], epigraph[t, i], offer[t, i], unit["cost"]
            up, down = unit.get("ramp_up_mw_per_h", 1e4), unit.get("ramp_down_mw_per_h", 1e4)
            at_most += [({p: -1}, -unit["p_min_mw"]), ({p: 1, r: 1}, unit["p_max_mw"]), ({r: -1}, 0)]
            at_most.append(({r: 1}, min(up / 6, unit.get("reserve_max_mw", 1e4))))
            if largest:
                at_most.append((dict.fromkeys(offer[t], -1) | {p: 1, r: 0}, 0))
            if t:
                at_most += [({p: 1, output[t - 1, i]: -1}, up), ({p: -1, output[t - 1, i]: 1}, down)]
            elif previous_mw is not None:
                at_most += [({p: 1}, previous_mw[i] + up), ({p: -1}, down - previous_mw[i])]
            square[p], linear[p], linear[z] = 2 * cost.get("c2", 0), cost.get("c1", 0), 1
            constant += cost.get("c0", 0)
            at_most.append(({z: -1}, 0))
            for (x0, y0), (x1, y1) in pairwise(cost.get("points", [])):
                slope = (y1 - y0) / (x1 - x0)
                at_most.append(({p: slope, z: -1}, slope * x0 - y0))
    rows = equal + at_most + cones
    matrix = sparse.lil_matrix((len(rows), len(linear)))
    for number, (terms, _) in enumerate(rows):
        matrix[number, list(terms)] = list(terms.values())
    kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(at_most))]
    kinds += [clarabel.SecondOrderConeT(size + 2)] * (count if losses else 0)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    limits = np.array([limit for _, limit in rows], dtype=float)
    answer = clarabel.DefaultSolver(
        sparse.diags(square, format="csc"), linear, matrix.tocsc(), limits, kinds, settings
    ).solve()
    if "Infeasible" in str(answer.status):
        return None
    assert "Solved" in str(answer.status)
    return answer.obj_val + constant


def _loss_cone(losses, outputs, load_mw):
    """`P'bP <= s`, where s is generation less load and the other losses, as `|(s - 1, 2 R P)| <= s + 1`."""
    values, vectors = np.linalg.eigh(losses["b"])
    root = (vectors * np.sqrt(values.clip(0))).T
    spare, offset = dict(zip(outputs, np.array(losses["b0"]) - 1, strict=True)), -load_mw - losses["b00"]
    return [(spare, offset + 1), (spare, offset - 1), *((dict(zip(outputs, -2 * row, strict=True)), 0) for row in root)]


def least_cost_by_highs(units, loads_mw):
    """The least cost of a plan from `initial_mw`, by HiGHS on the textbook model; None if no plan balances.

    A curve of points has a binary variable for each corner, so it need not be convex. A square is held up by tangents,
    and more are added until they meet it at the answer.
    """
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 1e-10)
    before, squares, constant = [unit.get("initial_mw") for unit in units], [], 0.0
    for load_mw in loads_mw:
        outputs = [model.addVariable(u["p_min_mw"], u["p_max_mw"], u["cost"].get("c1", 0)) for u in units]
        model.addConstr(sum(outputs) == load_mw)
        for unit, output, last in zip(units, outputs, before, strict=True):
            cost = unit["cost"]
            constant += cost.get("c0", 0)
            if cost.get("c2"):
                squares.append((output, model.addVariable(0, obj=1), cost["c2"]))
            if last is not None:
                model.addConstr(output - last <= unit.get("ramp_up_mw_per_h", 1e6))
                model.addConstr(output - last >= -unit.get("ramp_down_mw_per_h", 1e6))
            if points := cost.get("points"):
                widths, rises = np.diff(points, axis=0).T.tolist()
                shares = [model.addVariable(0, 1, rise) for rise in rises]
                model.addConstr(output - sum(w * s for w, s in zip(widths, shares, strict=True)) == points[0][0])
                constant += points[0][1]
                for lower, upper in pairwise(shares):
                    full = model.addBinary()
                    model.addConstrs(upper <= full, full <= lower)
        before = outputs
    for _ in range(200):
        model.run()
        if model.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None
        assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        x, least = model.getSolution().col_value, model.getObjectiveValue() + constant
        sagging = [(p, z, c2) for p, z, c2 in squares if c2 * x[p.index] ** 2 - x[z.index] > 2e-7]
        if not sagging:
            return least
        for p, z, c2 in sagging:
            model.addConstr(z - 2 * c2 * x[p.index] * p >= -c2 * x[p.index] ** 2)
    raise AssertionError("the tangents did not settle")
