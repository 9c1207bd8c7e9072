import pytest

from dispatchd.model.spacing import implied_ends_s

ENDS = {
    "coarser later": ([0, 5, 10, 15, 45, 75], [5, 10, 15, 45, 75, 105]),
    "finer later": ([0, 60, 120, 135, 150], [60, 120, 135, 150, 165]),
    "one missing": ([0, 5, 10, 20, 25], [5, 10, 15, 25, 30]),
    "two missing": ([0, 5, 10, 20, 30, 35], [5, 10, 15, 25, 35, 40]),
    "one missing of three": ([0, 5, 15], [5, 10, 20]),
    "a stray point": ([0, 10, 20, 25, 30, 40], [10, 20, 25, 30, 40, 50]),
    "a stray point among few": ([0, 300, 432, 600], [300, 432, 600, 900]),
    "late readings": ([0, 59, 120, 182], [59, 120, 182, 241]),
    "alone": ([7], [67]),
}


@pytest.mark.parametrize("name", ENDS)
def test_a_run_of_equal_spacings_is_a_resolution(name):
    starts, ends = ENDS[name]
    assert implied_ends_s(starts, 60).tolist() == ends
