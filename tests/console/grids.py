"""Dispatches of small grids, as the service publishes them."""

from dispatchd import Fleet, dispatch
from dispatchd.service.grid_listing import listed_grid
from tests.console.scenes import published


def on_a_grid(loads_mw, lines, unit_buses, secure=False):
    """A costs 10 per MWh and B 30. Each line is its two buses and its further keys, and is named L1, L2 and so on."""
    units = [
        {"id": name, "bus": bus, "p_min_mw": 0, "p_max_mw": 300, "cost": {"c1": c1}}
        for name, c1, bus in zip("AB", (10, 30), unit_buses, strict=False)
    ]
    grid = {
        "buses": [{"id": bus, "load_mw": mw} for bus, mw in loads_mw.items()],
        "lines": [{"id": f"L{i}", "from": a, "to": b, "x": 0.1} | keys for i, (a, b, keys) in enumerate(lines, 1)],
    }
    result = dispatch(Fleet.from_dict({"units": units, "grid": grid}), sum(loads_mw.values()), secure=secure)
    return published(result) | listed_grid(result.to_dict(), result)


def congested(secure=False):
    """A sends 100 MW south, over one full line or, if `secure`, over two of which either may trip. B gives 50 MW."""
    lines = [("north", "south", {"limit_mw": 100})] * (2 if secure else 1)
    return on_a_grid({"north": 0, "south": 150}, lines, ["north", "south"], secure)


def troubled():
    """L1 is 50 MW over its limit, and L2 is out, which strands 40 MW."""
    lines = [("north", "south", {"limit_mw": 100}), ("south", "isle", {"limit_mw": 60, "online": False})]
    return on_a_grid({"north": 0, "south": 150, "isle": 40}, lines, ["north"])


def chain(buses):
    """A feeds a row of loads of 0.25 MW each, so that L1 is the most loaded line, and L2 the next."""
    lines = [(f"b{i}", f"b{i + 1}", {"limit_mw": 400}) for i in range(buses - 1)]
    return on_a_grid({f"b{i}": 0.25 for i in range(buses)}, lines, ["b0"])
