import io
import sys
from types import SimpleNamespace

from tests.benchmarks.measure import Row, agree
from tests.benchmarks.table import print_rows

ROW = Row("work", "1 s", "peer: 2 s", "twice as fast", "3", False)


def test_a_benchmark_that_fails_is_reported_and_the_rest_go_on(monkeypatch):
    def disagreeing():
        yield ROW
        agree(1, 2)

    monkeypatch.setitem(sys.modules, "rows", SimpleNamespace(wrong=disagreeing, sound=lambda: [ROW]))
    table = io.StringIO()
    status = print_rows({"wrong": "rows:wrong", "absent": "rows:absent", "sound": "rows:sound"}, table)
    first, wrong, absent, last = table.getvalue().splitlines()[2:]
    assert first == last == "| work | 1 s | peer: 2 s | twice as fast | 3 | **no** |"
    assert ("The answers differ" in wrong, "`absent`" in absent) == (True, True)
    assert status == "These benchmarks failed: wrong, absent"
    assert print_rows({"sound": "rows:sound"}, table) is None
