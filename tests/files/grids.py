"""A triangle of equal lines as a fleet file and as a MATPOWER case: A at bus 1, B at bus 2, and 150 MW at bus 3."""

TRIANGLE = """\
units = [
  { id = "A", bus = "1", p_min_mw = 0, p_max_mw = 300, cost = { c1 = 10 } },
  { id = "B", bus = "2", p_min_mw = 0, p_max_mw = 300, cost = { c1 = 30 } },
]

[grid]
buses = [{ id = "1" }, { id = "2" }, { id = "3", load_mw = 150 }]
lines = [
  { id = "L1", from = "1", to = "2", x = 0.1 },
  { id = "L2", from = "2", to = "3", x = 0.1 },
  { id = "L3", from = "1", to = "3", x = 0.1, limit_mw = 80 },
]
"""

CASE = """\
function mpc = triangle
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0;
2 2 0 0 0;
3 1 140 0 10;
];
mpc.gen = [
1 0 0 0 0 1 100 1 300 0;
2 0 0 0 0 1 100 1 300 0;
];
mpc.branch = [
1 2 0 0.1 0 0 0 0 0 0 1;
2 3 0 0.1 0 0 0 0 0 0 1;
1 3 0 0.1 0 80 90 95 0 0 1;
];
mpc.gencost = [
2 0 0 2 10 0;
2 0 0 2 30 0;
];
"""


def changed(text, *old_and_new):
    for old, new in zip(old_and_new[::2], old_and_new[1::2], strict=True):
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text
