"""Files of points, whose rows keep their places."""

import numpy as np
import pytest

import hpc_kle as hk
from hpc_kle.formats.readers.data import read_points

pytestmark = pytest.mark.filterwarnings("error")
POINTS = [[30, 40.25], [-999, 20], [30, 40.25]]
BODY = "30,40.25\n-999,20\n30,40.25\n"
NAMED = "9,30,40.25\n3,-999,20\n5,30,40.25\n"


@pytest.fixture
def read(tmp_path):
    def read(text, shape=(2, 2)):
        (tmp_path / "mesh.csv").write_text(text, encoding="utf-16")
        return read_points(tmp_path / "mesh.csv", hk.Grid(shape)).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        BODY.replace(",", " "),
        f"# x,y\n{BODY}",
        f"Mesh,2020\n\nEasting (m),Northing (m)\nm,m\n{BODY}\n,\n",
        "X;Y\n" + BODY.replace(",", ";").replace(".", ","),
        f"Mesh\n2\nx\ny\n{BODY.replace(',', ' ')}",
        *(f"{names}\n{NAMED}" for names in ("icell2d,xc,yc", ",xcellcenters,ycellcenters", "z,centroid_x,y")),
        "y,name,x\n40.25,a,30\n,,\n20,b,-999\n\n# a remark\n40.25,c,30\n",
    ],
)
def test_layouts(read, text):
    assert read(text) == read(text.replace("z,", "id,"), (2, 2, 1)) == POINTS


@pytest.mark.parametrize("text", ["3\n2.5\n7\n", "A line\nx\n3\n2.5\n7\n", "name,x\na,3\nb,2.5\nc,7\n"])
def test_one_axis(read, text):
    assert read(text, 4) == [[3], [2.5], [7]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"x,y\n1,\n{BODY}", "missing in row 2"),
        (f"x,y\n{BODY}NA,NA\n", "missing in row 5"),
        (f"x,y\nnan,nan\n{BODY}", "line 2 may or may not"),
        (f"id,x,y\nA,,\n{NAMED}", "line 2 may or may not"),
        (f"x,y\n1,2\n,\n{BODY}", "line 3 may or may not"),
        (f"x,y\n1,2\n#3,4\n{BODY}", "line 3 may or may not"),
        (f"id,x,y\n{NAMED}Max,1,2\n", "line 5 may or may not"),
        (f"7\n{BODY}", "line 1 may or may not"),
        (f"nan,nan\n{BODY}", "no column is called x"),
        (NAMED, "3 columns of numbers and no header"),
        (f"x,xc,y\n{NAMED}", "'x' and 'xc' could each be x"),
        (f"x,north-south\n{BODY}", "no column is called y"),
    ],
)
def test_no_row_is_lost_or_guessed_at(read, text, message):
    with pytest.raises(hk.InputError, match=message):
        read(text)


def test_npy(tmp_path):
    path = tmp_path / "mesh.npy"
    grid = hk.Grid((2, 2))
    np.save(path, POINTS)
    assert read_points(path, grid).tolist() == POINTS
    for array, message in [(np.transpose(POINTS), r"shape \(P, 2\)"), ([[1, 2], [np.nan, 1]], "row 1")]:
        np.save(path, array)
        with pytest.raises(hk.InputError, match=message):
            read_points(path, grid)


def test_a_depth_or_a_layer_stands_in_for_z(read):
    assert read("X_UTME,Y_UTMN,Z_TVDSS\n1,2,30\n", (2, 2, 4)) == [[1, 2, -30]]
    with pytest.warns(hk.KLEWarning, match="minus 'depth'"):
        assert read("x,y,depth\n1,2,30\n", (2, 2, 4)) == [[1, 2, -30]]
    layers = "x,y,layer\n0.1,0.2,1\n0.6,0.2,4\n"
    assert read(layers, (2, 2, 4)) == [[0.1, 0.2, 0.875], [0.6, 0.2, 0.125]]
    assert read(layers, (2, 2, 1)) == [[0.1, 0.2], [0.6, 0.2]]
    assert read("x,y,layer,z\n1,2,3,4\n", (2, 2, 4)) == [[1, 2, 4]]
    with pytest.raises(hk.InputError, match="no cell in that layer at row 4"):
        read(f"{layers}7,7,1\n", (2, 2, 4))
