"""What goes to MODFLOW and to Eclipse's kin, read by FloPy and by OPM's parser."""

import flopy
import numpy as np
import pytest

import hpc_kle as hk
from tests.cli.test_field_commands import cli
from tests.formats.exports.test_maps import code, coded, placed

DECK = """RUNSPEC
DIMENS
5 4 2 /
GRID
INCLUDE
'grid.grdecl' /
INCLUDE
'k.grdecl' /
PORO
40*0.2 /
"""


@pytest.mark.parametrize("rotation", [0, 30])
def test_an_unnamed_grdecl_is_a_permeability_to_opm(tmp_path, rotation):
    parser = pytest.importorskip("opm.io.parser").Parser()
    from opm.io.ecl_state import EclipseState

    grid = placed(rotation)
    i, j, k = np.indices((5, 4, 2))
    hk.export(tmp_path / "grid.grdecl", grid)
    with pytest.warns(hk.KLEWarning, match="keyword is PERMX"):
        hk.export(tmp_path / "k.grdecl", grid, 1 + i + 10 * j + 100 * (1 - k))
    (tmp_path / "A.DATA").write_text(DECK)
    found = EclipseState(parser.parse(str(tmp_path / "A.DATA"))).field_props().get_double_array("PERMX")
    expected = [1 + i + 10 * j + 100 * k for k, j, i in np.ndindex(2, 4, 5) if grid.mask[i, j, 1 - k]]
    np.testing.assert_allclose(found / 9.869233e-16, expected, rtol=1e-6)  # from square metres to millidarcy


def test_keywords(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = placed()
    with pytest.warns(hk.KLEWarning, match="LOGK is not among"):
        hk.export("log.grdecl", grid, coded(grid), name="logk")
    with pytest.raises(hk.InputError, match="whole numbers"):
        hk.export("sat.grdecl", grid, coded(grid), name="SATNUM")
    hk.solve(grid, hk.Exponential(30), 1).save("kle.h5")
    cli("export kle.h5 --out k.grdecl")
    assert (tmp_path / "k_0000.grdecl").read_text().startswith("PERMX\n")


def test_to_modflow_by_flopy():
    grid = placed()
    bottoms = np.full((2, 4, 5), [[[-2.0]], [[-4.0]]])
    model = flopy.discretization.StructuredGrid(
        np.full(4, 20.0), np.full(5, 10.0), np.zeros((4, 5)), bottoms, xoff=500, yoff=7000, angrot=30
    )
    idomain = grid.to_modflow(grid.mask)
    assert idomain.dtype.kind == "i" and idomain.sum() == grid.n_active
    expected = np.where(idomain, code(*model.xyzcellcenters), -1)
    np.testing.assert_allclose(grid.to_modflow([[coded(grid)]] * 3, fill=-1), [[expected]] * 3, rtol=1e-12)
    assert np.isnan(grid.to_modflow(grid.mask, fill=np.nan)).sum() == (~grid.mask).sum()


@pytest.mark.parametrize("grid", [hk.Grid(4, mask=[1, 1, 0, 1]), placed(layers=False), placed()])
def test_to_modflow_agrees_with_the_export(tmp_path, grid):
    values = grid.unpack(1.0 + np.arange(grid.n_active))
    array = grid.to_modflow(values)
    for layer, path in zip(array, hk.export(tmp_path / "k.ref", grid, values), strict=True):
        np.testing.assert_array_equal(flopy.utils.Util2d.load_txt(layer.shape, path, float, "(FREE)"), layer)


def test_to_modflow_refuses_what_does_not_fit():
    grid = placed()
    for values, message in [(coded(grid).T, "ends in"), (coded(grid) * np.nan, "active cell")]:
        with pytest.raises(hk.InputError, match=message):
            grid.to_modflow(values)
    with pytest.raises(hk.InputError, match="4 axes"):
        hk.Grid((2,) * 4).to_modflow(np.ones((2,) * 4))


def test_a_column_stays_a_column(tmp_path):
    (tmp_path / "in.ref").write_text("1\n1\n0\n")
    for options in ({}, {"shape": (1, 3)}):
        (path,) = hk.export(
            tmp_path / "out.ref", hk.read_grid(tmp_path / "in.ref", **options), overwrite=True
        )
        assert path.read_text() == "1\n1\n0\n"
