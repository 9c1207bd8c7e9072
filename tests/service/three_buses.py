"""A triangle of equal lines, with a cheap unit in the north, a dear one in the south, and all the load in the south.

Two thirds of A's output take the line NS, so its limit of 100 MW keeps A to 150 MW. Without NS, all of it goes by the
east, where NE keeps it to 80 MW.
"""

from dispatchd.model.times import iso


def three_buses(**changed_lines):
    unit = {"p_min_mw": 0, "p_max_mw": 300}
    lines = [("NS", "north", "south", 100), ("NE", "north", "east", 80), ("ES", "east", "south", 200)]
    return {
        "units": [
            unit | {"id": "A", "bus": "north", "cost": {"c1": 10}},
            unit | {"id": "B", "bus": "south", "cost": {"c1": 30}},
        ],
        "grid": {
            "buses": [{"id": "north"}, {"id": "east"}, {"id": "south", "load_mw": 100}],
            "lines": [
                {"id": name, "from": start, "to": end, "x": 0.1, "limit_mw": mw} | changed_lines.get(name, {})
                for name, start, end, mw in lines
            ],
        },
    }


def line_status(rig, line, age_s=0, retained=False, settle=True, **fields):
    rig.send(f"lines/{line}/status", {"time": iso(rig.clock.time_s - age_s)} | fields, retained, settle)


def lines_out(dispatch):
    return [line["id"] for line in dispatch["lines"] if not line.get("online", True)]


def flows(dispatch):
    return tuple(round(line["flow_mw"], 6) for line in dispatch["lines"])
