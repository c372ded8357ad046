import numpy as np
import pytest

import hpc_kle as hk


def test_cells_follow_from_extent_or_spacing():
    grid = hk.Grid((4, 2), extent=(2.0, 3.0), origin=(10, -1))
    assert grid.spacing == (0.5, 1.5) and grid.cell_volume == 0.75
    np.testing.assert_array_equal(grid.centres()[0], [10.25, 10.75, 11.25, 11.75])
    np.testing.assert_array_equal(grid.centres()[1], [-0.25, 1.25])
    assert grid == hk.Grid([4.0, 2], spacing=(0.5, 1.5), origin=(10, -1)) != hk.Grid((4, 2))
    assert hk.Grid(8).spacing == (0.125,)
    assert repr(grid) == "Grid(4 x 2 cells of 0.5 x 1.5, 8 active)"


@pytest.mark.parametrize(("name", "active"), [("box", 2304), ("l-shape", 1728), ("circular-cutout", 1856)])
def test_built_in_masks_have_the_papers_cell_counts(name, active):
    assert hk.Grid((48, 48), mask=name).n_active == active


def test_the_grid_keeps_its_own_mask_and_unpacks_in_c_order():
    mask = np.array([[True, False], [True, True]])
    grid = hk.Grid((2, 2), mask=np.asfortranarray(mask))
    mask[0, 0] = False
    np.testing.assert_array_equal(grid.unpack([[1, 2, 3]]), [[[1, np.nan], [2, 3]]])
    with pytest.raises(ValueError, match="read-only"):
        grid.mask[0, 0] = False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": (0, 3)}, "at least 1"),
        ({"shape": (2.5, 3)}, "whole number"),
        ({"shape": "12"}, "whole number"),
        ({"shape": ()}, "0 axes"),
        ({"shape": (10**6, 10**6)}, "coarser"),
        ({"extent": (1, 2, 3)}, "2-D"),
        ({"spacing": float("nan")}, "finite number above 0"),
        ({"extent": 1, "spacing": 1}, "only one"),
        ({"mask": np.zeros((2, 3))}, "no active cell"),
        ({"mask": np.ones((3, 2))}, "transpose"),
        ({"mask": np.full((2, 3), -1)}, "other than 0 and 1"),
        ({"mask": "lshape"}, "Did you mean 'l-shape'"),
        ({"shape": 5, "mask": "l-shape"}, "two axes"),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises(hk.InputError, match=message):
        hk.Grid(**{"shape": (2, 3)} | arguments)
