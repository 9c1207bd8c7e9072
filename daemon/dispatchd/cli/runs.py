"""A run as a table for people."""

from typing import Any

from dispatchd.cli.output import figure, print_table

Document = dict[str, Any]
MOST_UNIT_COLUMNS = 10


def print_run(run: Document) -> None:
    """Print a row for each interval and then the totals, from what `RunResult.to_dict` gives."""
    documents = run["dispatches"]
    names = [unit["id"] for unit in documents[0]["units"]]
    names = names if len(names) <= MOST_UNIT_COLUMNS else []
    rows = [
        [
            d["start"],
            figure(d["load_mw"], 1),
            *(figure(unit["setpoint_mw"], 1) for unit in d["units"][: len(names)]),
            *(figure(d[key]) for key in ("loss_mw", "price_per_mwh", "cost_per_h")),
            d["status"],
        ]
        for d in documents
    ]
    print_table(["Start", "Load MW", *names, "Loss MW", "Price", "Cost/h", "Status"], rows, left=(0, len(names) + 5))
    print(f"\nTotal cost {figure(run['total_cost'])}, with {figure(run['total_loss_mwh'])} MWh of losses")
    if run.get("gap") is not None:
        print(f"No plan costs less than {figure(run['lower_bound'])}: a gap of {run['gap']:.4%}")
    extras = {
        "short_mwh": "MWh short",
        "surplus_mwh": "MWh of surplus",
        "true_imbalance_mwh": "MWh of imbalance by the B formula",
        "total_curtailed_mwh": "MWh curtailed",
        "total_co2_t": "t of CO2",
    }
    for key, label in extras.items():
        if abs(run.get(key, 0)) >= 0.005:
            print(f"{figure(run[key])} {label}")
