"""A fleet in a format that is not read is refused by that format's name, with what is read instead."""

import io
import json
import math
import zipfile

import pytest

from dispatchd import load_fleet
from tests.files.saving import run

RAW = "0,   100.00, 33, 0, 0, 60.00\nTwo buses\n\n1,'NORTH   ', 230.0,3,1,1,1,1.0,0.0\n"


def archive(*names):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as folder:
        for name in names:
            folder.writestr(name, "x")
    return saved.getvalue()


def document(*keys):
    return json.dumps({key: {} for key in keys})


TEXTS = [
    ("case.raw", RAW, "PSS/E raw"),
    ("case.txt", RAW, "PSS/E raw"),
    ("case.csv", "0 100.0\n\n\n1 'A' 230\n0 / END OF BUS DATA, BEGIN LOAD DATA\n", "PSS/E raw"),
    ("case", "@!IC,SBASE,REV,XFRRAT,NXFRAT,BASFRQ\n0, 100.00, 35, 0, 1, 60.00\n", "PSS/E raw"),
    ("CASE.RAW", "0 100.0\n", "PSS/E raw"),
    ("case.rawx", document("general", "network"), "PSS/E rawx"),
    ("case.txt", 'DATA (Gen, [BusNum,GenID,GenMWMax])\n{\n1 "1" 200\n}\n', "PowerWorld"),
    ("case.aux", 'Gen (BusNum,ID,MWMax)\n{\n1 "1" 200\n}\n', "PowerWorld"),
    ("case.txt", "title\nTwo buses\n!\ncomments\n!\nbus data  [    2]  ty  vsched\n", "PSLF"),
    ("case.txt", "08/19/93 ARCHIVE 100.0\nBUS DATA FOLLOWS   14 ITEMS\n", "IEEE Common Data Format"),
    ("eq.xml", '<?xml version="1.0"?>\n<rdf:RDF\n xmlns:cim="http://iec.ch/TC57/CIM100#"></rdf:RDF>', "CGMES"),
    ("units.xml", "<units><unit/></units>", "XML"),
    ("case9.py", 'def case9():\n    ppc["gen"] = array([])\n', "PYPOWER"),
    ("fleet.yaml", "units:\n  - id: A\n", "YAML"),
    ("net.json", document("_module", "_class", "_object"), "pandapower"),
    ("net.json", document("name", "bus", "gen", "per_unit", "baseMVA"), "PowerModels"),
    ("net.json", document("elements", "system"), "Egret"),
    ("net.json", document("time_periods", "demand", "thermal_generators"), "PGLib-UC"),
    ("net.json", document("Parameters", "Buses", "Generators"), "UnitCommitment.jl"),
    ("net.json", document("issued_at", "points"), "a forecast"),
    ("net.json", document("plants", "grid"), "no key 'units' (it has 'plants', 'grid')"),
    ("net.zip", archive("net/generators.csv"), "zip archive, which is not read as a fleet; unpack it and give its gen"),
    ("net.zip", archive("20260105T1200Z_NL_EQ_001.xml"), "CGMES"),
    ("units.ods", archive("mimetype", "content.xml"), "OpenDocument"),
]
OTHERS = [
    ("net.json", json.dumps({"elements": {}, "system": {"reserve": math.nan}}), "Egret"),
    ("case.mat", b"MATLAB 5.0 MAT-file\0\1", "binary MATLAB"),
    ("case.m", b"MATLAB 7.3 MAT-file\0\1", "binary MATLAB"),
    ("net.nc", b"CDF\x01\0\0\0\0\xff\xfe\x81", "netCDF"),
    ("net.nc", b"\x89HDF\r\n\x1a\n\0\0\x08\x08", "HDF5"),
    ("units.pdf", b"%PDF-1.7\n", "PDF"),
    ("case.pwb", b"\x98\x3a\0\0\0\0\x81", "PowerWorld"),
    ("case.sav", b"FuP_pHySPCD%\0\0\x81", "PSS/E or PSLF"),
    ("case.raw", RAW.replace("NORTH", "Южная").encode("cp1251"), "PSS/E raw"),
    ("case.json.gz", b"\x1f\x8b\x08\0", "gzip"),
]


@pytest.mark.parametrize(("name", "content", "named"), TEXTS + OTHERS, ids=range(len(TEXTS + OTHERS)))
def test_the_format_is_named(desk, name, content, named):
    [refusal] = desk.refusal(content, load_fleet, name=name).splitlines()
    assert named in refusal.partition(". A fleet is read from")[0]
    assert all(form in refusal for form in ("TOML or JSON", "table", "generators.csv", "MATPOWER .m"))


@pytest.mark.parametrize(("name", "content", "named"), TEXTS, ids=range(len(TEXTS)))
def test_check_names_it_too(desk, capsys, name, content, named):
    status, _, errors = run(capsys, "check", desk.save(content, name))
    assert (status, named in errors) == (2, True)


def test_a_fleet_that_can_be_read_is_read_whatever_its_name(desk):
    assert desk.units("id,pmin,pmax,c1\nA,1,2,3\n", name="units.raw")[0]["id"] == "A"


@pytest.mark.parametrize("key", ["unit", "Units"])
def test_a_misspelt_key_is_not_taken_for_another_format(desk, key):
    assert "the nearest known key is 'units'" in desk.refusal(document(key), load_fleet, name="fleet.json")
