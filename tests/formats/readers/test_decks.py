"""Whole Eclipse decks and EGRID files, which OPM reads."""

import subprocess

import numpy as np
import pytest

import hpc_kle as hk
from tests.formats.support import refused, save, without_libraries

pytest.importorskip("opm.io.parser")
pytestmark = pytest.mark.filterwarnings("error")
START = "RUNSPEC\nDIMENS\n3 2 1 /\nOIL\nWATER\nGRID\n"
SIZES = "DX\n6*100 /\nDY\n6*50 /\nDZ\n6*5 /\nTOPS\n6*1000 /\nPORO\n6*0.2 /\n"
ACTNUM = "ACTNUM\n0 5*1 /\n"
EDITS = {
    "include": ("INCLUDE\n'parts/act.inc' /\n", [0, 1, 1, 1, 1, 1]),
    "edit in an include": (f"{ACTNUM}INCLUDE\n'parts/edit.inc' /\n", [0, 1, 0, 1, 1, 0]),
    "skip": (f"SKIP\n{ACTNUM}ENDSKIP\n", [1] * 6),
    "equals": ("EQUALS\nACTNUM 0 2 2 2 2 1 1 /\n/\n", [1, 1, 1, 1, 0, 1]),
    "copy from": (f"{ACTNUM}COPY\nACTNUM FLUXNUM /\n/\n", [0, 1, 1, 1, 1, 1]),
    "copy to": ("FLUXNUM\n1 1 0 3*1 /\nCOPY\nFLUXNUM ACTNUM /\n/\n", [1, 1, 0, 1, 1, 1]),
    "box": ("BOX\n2 3 2 2 1 1 /\nACTNUM\n1 0 /\nENDBOX\n", [1, 1, 1, 1, 1, 0]),
    "twice, with defaults": ("ACTNUM\n6*1 /\nACTNUM\n2* 0 3* /\n", [1, 1, 0, 1, 1, 1]),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "parts").mkdir()
    save(tmp_path, ACTNUM, "parts/act.inc")
    save(tmp_path, "EQUALS\nACTNUM 0 3 3 1 2 1 1 /\n/\n", "parts/edit.inc")
    return tmp_path


@pytest.mark.parametrize("name", EDITS)
def test_edits_are_followed_or_refused(folder, monkeypatch, name):
    text, active = EDITS[name]
    path = save(folder, START + SIZES + text, "A.DATA")
    mask = np.reshape(active, (1, 2, 3)).T
    assert hk.read_grid(path) == hk.Grid((3, 2, 1), spacing=(100, 50, 5), origin=(0, 0, -1005), mask=mask)
    without_libraries(monkeypatch)
    refused(path, "pip install opm")


def test_sizes_from_equals(folder, monkeypatch):
    path = save(folder, f"{START}EQUALS\nDX 100 /\n'DY' 25 /\nDZ 5 /\n/\nMULTIPLY\nDY 2 /\n/\n{ACTNUM}")
    assert hk.read_grid(path).spacing == (100, 50, 5)
    without_libraries(monkeypatch)
    refused(path, "pip install opm...give spacing")


def test_an_include_that_leaves_the_grid_alone_needs_no_library(folder, monkeypatch):
    without_libraries(monkeypatch)
    save(folder, "PERMX\n6*1 /\n", "perm.inc")
    assert hk.read_grid(save(folder, f"{START}{SIZES}{ACTNUM}INCLUDE\n'perm.inc' /\n")).n_active == 5


def test_arrays_by_name_agree_with_opm(folder):
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser

    edits = "EQUALS\nPERMX 10 /\nPERMX 20 2 3 1 1 1 1 /\nPORO 0.3 /\n/\nADD\nPERMX 1 1* 2 /\n/\n"
    regions = "PROPS\nREGIONS\nSATNUM\n6*1 /\nFIPNUM\n1 2 3 4 5 6 /\nEQUALS\nFIPNUM 9 1 1 2 2 /\n/\n"
    path = save(folder, START + SIZES + edits + regions, "A.DATA")
    grid = hk.read_grid(path)
    theirs = EclipseState(Parser().parse(str(path))).field_props()
    ours = {name: hk.read_field(f"{path}:{name}", grid).T.ravel() for name in ("fipnum", "PORO", "PERMX")}
    assert ours["fipnum"].tolist() == theirs.get_int_array("FIPNUM").tolist() == [1, 2, 3, 9, 5, 6]
    np.testing.assert_allclose(ours["PORO"], theirs.get_double_array("PORO"))
    np.testing.assert_allclose(ours["PERMX"] * 9.869233e-16, theirs.get_double_array("PERMX"), rtol=1e-6)
    for source, message in (path, "Name the array"), (f"{path}:EQLNUM", "has no EQLNUM"):
        with pytest.raises(hk.InputError, match=message):
            hk.read_field(source, grid)


def test_a_job_takes_zones_by_name(folder):
    save(folder, f"{START}{SIZES}REGIONS\nFIPNUM\n3*1 3*2 /\n", "A.DATA")
    case = 'mask = "A.DATA"\nzones = "A.DATA:FIPNUM"\nkernel = "exponential"\nlength = 99\nmodes = 2\n'
    assert hk.run(save(folder, f"[case]\n{case}", "job.toml"), out=folder / "out", quiet=True).exit_code == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("EQUALREG\nACTNUM 0 1 F /\n/\n", "EQUALREG changes ACTNUM...EGRID"),
        ("EQUALS\nACTNUM 0 1 9 /\n/\n", "not within the grid"),
        ("EQUALS\nACTNUM 0 1 1 /\n/\nINCLUDE\n'gone.inc' /\n", "gone.inc"),
        ("EQUALS\nACTNUM x /\n/\n", "Cannot read"),
    ],
)
def test_what_cannot_be_followed_is_refused(folder, text, message):
    refused(save(folder, START + SIZES + text, "A.DATA"), message)


def test_a_crash_of_the_parser_is_an_error_here(folder, monkeypatch):
    monkeypatch.setattr(
        subprocess, "run", lambda words, **_: subprocess.CompletedProcess(words, -11, b"", b"")
    )
    refused(save(folder, START + EDITS["skip"][0]), "OPM crashed")


def test_egrid_with_its_init_file(folder):
    from opm.io.ecl import EclOutput

    def write(name, **arrays):
        file = EclOutput(str(folder / name))
        for key, values in arrays.items():
            file.write(key, np.array(values, "f4" if key in ("COORD", "ZCORN", "MAPAXES") else "i4").ravel())

    pillars = [[x, y, 0, x, y, 9] for y in (0, 10) for x in (0, 10, 20)]
    axes = [4900, 7000, 5000, 7000, 5000, 7100]
    head = [1, 2, 1, 1] + [0] * 96
    write("A.EGRID", MAPAXES=axes, GRIDHEAD=head, COORD=pillars, ZCORN=[0] * 8 + [9] * 8, ACTNUM=[0, 1])
    write("A.INIT", FIPNUM=[7])
    grid = hk.read_grid(folder / "A.EGRID")
    place = {"spacing": (10, 10, 9), "origin": (5000, 7000, -9), "rotation": 90}
    assert grid == hk.Grid((2, 1, 1), mask=[[[0]], [[1]]], **place)
    np.testing.assert_array_equal(hk.read_field(folder / "A.EGRID:FIPNUM", grid).ravel(), [np.nan, 7])
    assert hk.read_grid(save(folder, "RUNSPEC\nDIMENS\n2 1 1 /\nGRID\nGDFILE\n'A.EGRID' /\n")) == grid
    refused(save(folder, (folder / "A.EGRID").read_bytes()[:500], "B.EGRID"), "B.EGRID")


def test_mapaxes_in_an_included_file(tmp_path):
    (tmp_path / "grid.grdecl").write_text(
        "MAPAXES\n4900 7000 5000 7000 5000 7100 /\nDIMENS\n2 1 1 /\n"
        "DX\n2*10 /\nDY\n2*20 /\nDZ\n2*9 /\nTOPS\n2*0 /\n"
    )
    (tmp_path / "model.DATA").write_text("INCLUDE\n'grid.grdecl' /\n")
    grid = hk.read_grid(tmp_path / "model.DATA")
    assert grid == hk.Grid((2, 1, 1), spacing=(10, 20, 9), origin=(5000, 7000, -9), rotation=90)


def write_binary(path, **arrays):
    from opm.io.ecl import EclOutput

    file = EclOutput(str(path))
    for key, values in arrays.items():
        file.write(key, np.array(values, "f4" if key in ("COORD", "ZCORN") else "i4").ravel())


def test_imported_arrays_and_binary_grdecl(folder):
    write_binary(folder / "parts/regions.bin", FIPNUM=[1, 1, 1, 2, 2, 2])
    save(folder, "IMPORT\n'PARTS\\Regions.bin' /\n", "regions.inc")
    text = f"{START}{SIZES}EQUALS\nFIPNUM 1 /\n/\nREGIONS\nINCLUDE\n'regions.inc' /\n"
    zones = hk.read_field(f"{save(folder, text, 'A.DATA')}:FIPNUM", hk.Grid((3, 2, 1)))
    assert zones[:, :, 0].tolist() == [[1, 2]] * 3
    pillars = [[x, y, 0, x, y, 9] for y in (0, 10) for x in (0, 20)]
    write_binary(folder / "a.bgrdecl", SPECGRID=[1, 1, 1, 1], COORD=pillars, ZCORN=[0] * 4 + [9] * 4)
    assert hk.read_grid(folder / "a.bgrdecl") == hk.Grid((1, 1, 1), (20, 10, 9), origin=(0, 0, -9))


def test_includes_from_windows(folder):
    save(folder, "INCLUDE -- nested\n'Parts\\ACT.inc' /\n".encode("utf-16"), "outer.inc")
    assert hk.read_grid(save(folder, f"{START}{SIZES}INCLUDE\nOUTER.INC /\n", "A.DATA")).n_active == 5
    save(folder, f"{ACTNUM}INCLUDE\n'outer.inc' /\n", "parts/act.inc")
    refused(folder / "A.DATA", "outer.inc includes itself")


def test_a_missing_include_may_have_held_the_array(folder):
    path = save(folder, f"{START}{SIZES}EQUALS\nFIPNUM 1 /\n/\nREGIONS\nINCLUDE\n'gone.inc' /\n", "A.DATA")
    with pytest.warns(hk.KLEWarning, match="gone.inc.*if it changes FIPNUM"):
        hk.read_field(f"{path}:FIPNUM", hk.Grid((3, 2, 1)))


def test_multipliers_of_the_edit_section_multiply_as_in_opm(folder):
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser

    edits = "MULTZ\n6*0.9 /\nMULTZ\n6*0.5 /\nEDIT\nMULTZ\n6*0.5 /\nEQUALS\nMULTZ 0.1 1 1 1 1 /\n/\n"
    path = save(folder, START + SIZES + edits, "A.DATA")
    theirs = EclipseState(Parser().parse(str(path))).field_props().get_double_array("MULTZ")
    ours = hk.read_field(f"{path}:MULTZ", hk.Grid((3, 2, 1))).T.ravel()
    assert ours.tolist() == theirs.tolist() == [0.05] + [0.25] * 5
