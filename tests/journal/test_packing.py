import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dispatchd.journal.packing import DamagedValue, pack_bytes, pack_inputs, pack_plan, pack_text, unpack, unpack_text
from dispatchd.protocol.wire import encode

NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-1e4, 1e4) | st.sampled_from([0.0, -0.0, 1e-12])
PIECES = ['"setpoint_mw":', '"units":', ":", ",", "[", "]", "}", "%", "%s", "NaN", "1.50", "0.1234567890123456789012"]
TEXTS = st.lists(st.sampled_from(PIECES) | NUMBERS.map(repr) | st.text(max_size=3)).map("".join)


def plan_of(table_mw):
    intervals = [{"units": [{"id": f"G{i}", "setpoint_mw": mw} for i, mw in enumerate(row)]} for row in table_mw]
    return encode({"intervals": intervals}).decode()


@settings(derandomize=True, deadline=None, max_examples=60)
@given(TEXTS, st.lists(st.lists(NUMBERS, min_size=2, max_size=2), max_size=6))
def test_any_text_comes_back_byte_for_byte(text, table_mw):
    plan = pack_plan(plan_of(table_mw))
    assert unpack_text(plan) == plan_of(table_mw)
    assert unpack_text(pack_text(text)) == unpack_text(pack_plan(text)) == text
    assert unpack(pack_bytes(text.encode("utf-16"))) == text.encode("utf-16")
    for inputs in text, encode(table_mw).decode():
        assert unpack_text(pack_inputs(inputs, plan), plan) == inputs


@pytest.fixture
def table_mw():
    """200 units that follow a load for 12 intervals, of which one is all but off."""
    rng = np.random.default_rng(0)
    table_mw = rng.uniform(100, 500, 200) * (1 + np.cumsum(rng.normal(0, 0.01, (12, 1)), axis=0))
    table_mw[::2, 0] = 1e-12
    return table_mw.tolist()


def test_a_plan_takes_less_than_its_doubles_and_is_not_stored_again_with_the_next_inputs(table_mw):
    plan = pack_plan(plan_of(table_mw))
    assert len(plan) < 8 * 200 * 12
    assert len(pack_inputs(encode({"plan_mw": table_mw}).decode(), plan)) < len(plan) / 20


def test_a_damaged_value_is_never_taken_for_a_sound_one(table_mw):
    plan = pack_plan(text := plan_of(table_mw))
    flipped = [plan[:i] + bytes([plan[i] ^ 4]) + plan[i + 1 :] for i in range(4, len(plan), 97)]
    for damaged in (*flipped, plan[:10], plan[:-1]):
        try:
            assert unpack_text(damaged) == text  # Some bits of a frame mean nothing.
        except DamagedValue:
            continue
    with pytest.raises(DamagedValue):
        unpack(pack_inputs(json.dumps(table_mw, separators=(",", ":")), plan), pack_plan(plan_of(table_mw[::-1])))


def test_what_format_2_has_stored_can_always_be_read():
    plan, inputs = (bytes.fromhex(text) for text in (STORED_PLAN, STORED_INPUTS))
    table_mw = [[100.0 + step / 3, 1e-12, -0.1 * step] for step in range(8)]
    assert (unpack_text(plan), unpack(inputs, plan)) == (plan_of(table_mw), encode(table_mw))


STORED_PLAN = """
ff00647a500d57075a0000000800000028b52ffd604f02850200a4037b22696e74657276616c73223a5b7b22756e69746964223a224730222c227365
74706f696e745f6d77223a25737d2c3131652d3132327d5d5d7d0700d2d65040280b8167456d0f78315064e850ee28b52ffd20c035020024020000b2
8055d5b18002000100f0ffefff00ffcbcc8c8033537f0c00676606006366061000235302040c08e302993918dc001641c600d181d160b09d60001203
d4c08605b0
"""
STORED_INPUTS = """
ff00647ae97e7c3e200000000000000028b52ffd2071bd0000805b5b25732c31652d31322c25735d2c5d01001ed3ac0328b52ffd20801d0100480067
6666666666e6bf09000b4330b10d36a6c0c8105819023343b0331b76125ce00a
"""
