"""The columns `was` and `group` of a fleet table."""

import pytest

from dispatchd import load_fleet
from dispatchd.files.fleet_out import write_fleet
from tests.files.saving import workbook

ROWS = [
    ["id", "Pmin", "Pmax", "c1", "Was", "Group"],
    ["Süd 1", 50, 200, 10, "G1", "Brown  coal"],
    ["G2", 20, 150, 12, "-", 7],
    ["G3", 20, 150, 14, "007", ""],
]
LABELS = [("G1", "Brown coal"), (None, "7"), ("007", None)]


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def labels(fleet):
    return [(unit.was, unit.group) for unit in fleet.spec.units]


@pytest.mark.parametrize("content", [as_csv(ROWS), workbook(Units=ROWS)], ids=["csv", "xlsx"])
def test_they_are_read_as_names(desk, content):
    assert labels(desk.read(load_fleet, content)) == LABELS
    assert not desk.warnings


@pytest.mark.parametrize("name", ["fleet.toml", "fleet.json"])
def test_they_are_written_out(desk, name):
    table = desk.save(as_csv(ROWS))
    write_fleet(desk.folder / name, load_fleet(table).spec.to_dict(), table, {}, None)
    assert labels(load_fleet(desk.folder / name)) == LABELS


def test_a_former_id_that_another_unit_has_is_refused(desk):
    assert "was 'G3' is also another unit's id" in desk.refusal(as_csv(ROWS).replace("G1", "G3"), load_fleet)


def test_a_group_that_is_no_name_is_left_out_and_the_fleet_is_read(desk):
    fleet = desk.read(load_fleet, as_csv(ROWS).replace("Brown  coal", "x" * 300))
    assert [unit.group for unit in fleet.spec.units] == [None, "7", None]
    assert "line 2" in desk.warned and "put in none" in desk.warned


@pytest.mark.parametrize(
    "content", ["id,pmin,pmax,c1,Groups\nA,0,90,10,x\n", "name,p_nom,marginal_cost,group\nA,90,10,x\n"]
)
def test_a_like_title_or_one_in_pypsas_table_is_passed_over_with_a_warning(desk, content):
    assert labels(desk.read(load_fleet, content)) == [(None, None)]
    assert "roup" in desk.warned
