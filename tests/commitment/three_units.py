"""The units and the loads of the manual's example."""

COAL = {"id": "coal", "p_min_mw": 40, "p_max_mw": 200, "cost": {"c0": 200, "c1": 20}, "must_run": True}
GAS = {"id": "gas", "p_min_mw": 30, "p_max_mw": 120, "cost": {"c0": 150, "c1": 35}, "min_down_h": 3}
GAS |= {"start_costs": [[0, 500], [12, 1500]]}
PEAKER = {"id": "peaker", "p_min_mw": 5, "p_max_mw": 60, "cost": {"c0": 50, "c1": 70}}
PEAKS = [150, 290, 180, 300, 205, 140]


def off(unit, hours):
    return unit | {"online": False, "initial_on_h": -hours}
