"""Tables of measurements, as people and spreadsheets save them."""

import numpy as np
import pytest

import hpc_kle as hk

pytestmark = pytest.mark.filterwarnings("error")
POINTS = [[10.5, 20], [30, 40.25]]
VALUES = [1.5, -2]
BODY = "10.5,20,1.5\n30,40.25,-2\n"
SPACED = BODY.replace(",", " ")
GSLIB = "Wells, 2 of 5\n3\nXlocation\nNorthing    m\nPorosity\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", name="wells.csv", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return hk.read_data(tmp_path / name, **options)

    return read


def check(data):
    assert (data.points.tolist(), data.values.tolist()) == (POINTS, VALUES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", [",", ";", "\t", "  ", "|", ", ", " | "])
def test_encodings_and_separators(read, encoding, separator):
    text = f"X (m),Northing [m],Porosité\n{BODY}".replace(",", separator).replace("\n", "\r\n")
    check(read(text, encoding, value="POROSITÉ"))


@pytest.mark.parametrize(
    "text",
    [
        GSLIB + SPACED,
        "\n3 1 1 1\nx\ny\nk\n10.5\t20 .15D1\n30 40.25 -2.\n",
        "sep=;\nx;y;k\n10,5;20;1,5\n30;40,25;-2\n",
        "x y k\n10,5 20 1,5\n30 40,25 -2\n",
        'x,y,k\n"10,5",20,"1,5"\n30,"40,25",-2\n',
        f'Survey,2020,5\n# a "note\n\nx,y,k\nm,m,m2\n,,\n{BODY}\n,,\n',
        f"2 wells\nx,y,k\nm,m,mD\n{BODY}",
        f"x and y\nx y value\n{SPACED}",
        f"# made today\n# x y k\n{SPACED}",
        f"x,y,soil_cd\n{BODY}",
        "x,y,k,\n10.5,20,1.5,\n30,40.25,-2,\n",
        "x,y,k,text\n10.5,20,1.5\n30,40.25,-2,dry\n",
        ",E,N,k\n0,10.5,20,1.5\n1,30,40.25,-2\n",
        'Well ID,place,x_m,y_m,k\n7,"a, b\n# c",10.5,20,1.5\n8,Well 2,30,40.25,-2\n',
        "value,lon,lat,k,y,x\n1.5,1,2,3,20,10.5\n-2,1,2,3,40.25,30\n",
    ],
)
def test_layouts(read, text):
    check(read(text))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (f"A title\n{BODY}", {"x": 1, "y": 2}),
        (",0,1,2\n0,10.5,20,1.5\n1,30,40.25,-2\n", {"x": 2, "y": 3, "value": 4}),
        (f"a,b,c\nm,m,mD\n{BODY}", {"x": "A", "y": "B"}),
        (f"x,y,z\n{BODY}", {"value": "z"}),
        ("x,y,elevation,k\n10.5,20,7,1.5\n30,40.25,8,-2\n", {"z": False}),
        ("x,y,depth,k\n10.5,20,7,1.5\n30,40.25,8,-2\n", {"z": False}),
        ("x,y,variance,k\n10.5,20,7,1.5\n30,40.25,8,-2\n", {"error": False}),
    ],
)
def test_chosen_columns(read, text, options):
    check(read(text, **options))


@pytest.mark.parametrize(
    ("row", "value"),
    [
        ("5.000.000,123;1.234", 1234),
        ("5,000,000.123;1,234", 1234),
        ("5\u00a0000\u00a0000,123;1,234", 1.234),
        ("5'000'000.123;1.234", 1.234),
    ],
)
def test_thousands(read, row, value):
    data = read(f"x;k\n{row}\n")
    assert (data.points.item(), data.values.item()) == (5000000.123, value)


@pytest.mark.parametrize(("error", "expected"), [(None, 0.25), (5, 0.25), (5.0, 5), (0, 0), (False, 0)])
def test_errors(read, error, expected):
    data = read("x,y,z,k,Std. Dev.\n1,2,3,4,0.25\n", error=error)
    assert (data.points.tolist(), data.values.item(), data.error.item()) == ([[1, 2, 3]], 4, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"x,y,k\n\n1,2,{cell}\n{BODY}", "row 3") for cell in ("", "NA", "NaN", "n/a", "-", "#N/A")),
        *((f"{GSLIB}1 2 {code}\n{SPACED}", "row 6") for code in ("-999", "1e21", "-1.0E+21")),
        (f"x,y,k\n{BODY}#N/A,,3\n", "coordinate missing: row 4"),
        (f"x,y,k\n{BODY}#1,2,3\n", "left out 1 as comments: row 4"),
        ("well,x,y,k\nA,10.5,20,1.5\nB,30,40.25,-2\nTotal,40.5,60.25,-0.5\n", "line 4: the rest"),
        (f"lon,lat,k\n{BODY}", "not lengths"),
        ("x,y,depth,value\n10.5,20,7,1.5\n30,40.25,8,-2\n", "'depth' is not taken for z"),
    ],
)
def test_warnings(read, text, message):
    with pytest.warns(hk.KLEWarning) as caught:
        check(read(text))
    assert message in str(caught[0].message)


def test_missing_codes(read):
    with pytest.warns(hk.KLEWarning, match="Skipped 2 of 4"):
        check(read(f"x,y,k\n{BODY}1,2,-1\n1,2,-999\n", missing=[-1, -999]))
    assert read("x,k\n1,-999\n", missing=[]).values.item() == -999


def test_rows_are_line_numbers(read):
    assert read('Title\n\nx,k,note\n1,2,"a\nb"\n\n3,4,c\n').rows.tolist() == [4, 7]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no row of numbers"),
        (BODY, {}, "x=1, y=2, value=3"),
        (f"x,y,z\n{BODY}", {}, "value='z'.*add a column"),
        ("x,y,a,b\n1,2,3,<4\n", {}, "'a' and 'b'.*value='b'"),
        ("x,easting,k\n1,2,3\n", {}, "'x' and 'easting'"),
        ("x,nord,value\n1,2,3\n", {}, "y=False"),
        ("x,y,k,variance\n1,2,3,4\n", {}, "square roots"),
        ("x,y,k,error (%)\n1,2,3,4\n", {}, "percentage"),
        ("x,y,k,error\n1,2,3,-4\n", {}, "negative.*row 2"),
        *((f"x,y,k\n1,2,{c}\n{BODY}", {}, f"line 2: '{c}'") for c in ("<LOD", "12a", "1_0", "true", "inf")),
        ('x,y,k\n1.5,2,"1,234"\n', {}, "1.234 or 1234"),
        ("x;y;k\n1,5;2;1.234\n", {}, "1.234 or 1234"),
        (f"x,y,k\n1,2,3,5\n{BODY}", {}, "line 2: 4 cells"),
        ("x,y,k\n1,2,3,5\n1,2,4,5\n", {}, "line 2: 4 cells"),
        (f"{GSLIB}1 2\n{SPACED}", {}, "line 6: 2 cells"),
        ('x,k,note\n1,2,"a\n3,4,b\n', {}, "line 2: a quote"),
        (f"x,y,k\n{BODY}", {"value": "q"}, "no column.*'x', 'y', 'k'"),
        (f"x,y,k\n{BODY}", {"x": 0}, "from 1 to 3"),
        (f"x,y,k\n{BODY}", {"x": 1, "value": "x"}, "twice"),
        ("PK", {"name": "wells.xlsx"}, "as CSV"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(hk.InputError, match=rf"wells\..*{message}"):
        read(text, **options)


def test_a_long_table_loses_no_digit(read):
    table = 5e6 + np.random.default_rng(0).random((100_000, 3))
    data = read("x,y,k\n" + "\n".join(",".join(map(repr, row)) for row in table.tolist()))
    assert np.array_equal(np.column_stack([data.points, data.values]), table)


@pytest.mark.parametrize("cell", ["3 m/d", "", "NA"])
def test_a_depth_is_not_the_value_because_the_real_one_cannot_be_read(tmp_path, cell):
    (tmp_path / "wells.csv").write_text(f"Well,X,Y,Depth,K\nA,10,20,19,{cell}\nB,30,40,21,{cell}\n")
    with pytest.raises(hk.InputError, match=r"K.* holds no numbers.*value="):
        hk.read_data(tmp_path / "wells.csv")


def test_every_row_that_looks_like_a_comment_is_named(tmp_path):
    (tmp_path / "wells.csv").write_text("Well,X,Y,K\n#1,10,20,3\n#2,11,20,3\n#3,12,20,3\nB,30,40,4\n")
    with pytest.warns(hk.KLEWarning, match="left out 3 as comments: rows 2, 3, 4"):
        assert len(hk.read_data(tmp_path / "wells.csv")) == 1


RDB = (
    "# 2 sites\n#\nagency_cd\tsite_no\tdec_lat_va\tdec_long_va\tcoord_acy_cd\talt_va\tremark\n"
    "5s\t15s\t16s\t16s\t1s\t8n\t20s\nUSGS\t0001\t20\t10.5\t1\t1.5\t2, 3\nUSGS\t0002\t40.25\t30\t5\t-2\t\n"
)
RMS = (
    "1.0\nUndefined\nW_1 10.5 20.0 25.0\n2\nZone DISC 1 upper 2 lower\nPoro UNK lin\n"
    "10.5 20 1500 1 1.5\n30 40.25 1501.5 2 -2\n"
)


def test_rdb(read):
    with pytest.warns(hk.KLEWarning, match="not lengths"):
        data = read(RDB)
    check(data)
    assert data.rows.tolist() == [5, 6]


@pytest.mark.parametrize(
    "text",
    [
        RMS,
        RMS.replace("Zone DISC 1 upper 2 lower", "Elevation UNK lin"),
        RMS.replace("Zone DISC 1 upper 2 lower", "Depth UNK lin"),
        "X_UTME,Y_UTMN,Z_TVDSS,Poro\n10.5,20,1500,1.5\n30,40.25,1501.5,-2\n",
    ],
)
def test_the_z_of_rms_is_a_depth(read, text):
    data = read(text, value="poro")
    assert (data.points.tolist(), data.values.tolist()) == ([[10.5, 20, -1500], [30, 40.25, -1501.5]], VALUES)
    check(read(text, value="poro", z=False))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("# a log\n~Version\n VERS. 2.0 :\n~A\n100.0 0.21\n100.5 0.18\n", {}, "LAS.*well's position"),
        (RMS.replace("Poro UNK lin\n", ""), {}, "RMS well file with 2 logs"),
        ("x,y,layer,k\n1,2,3,4\n", {}, "could each be the value.*layer='layer'"),
        ("x,y,a,b,k\n1,2,3,4,5\n", {"layer": "a", "depth": "b"}, "depth= and layer=.*Keep one"),
        ("x,y,a,b,k\n1,2,3,4,5\n", {"z": "a", "depth": "b"}, "z= and depth=.*Keep one"),
        ("x,y,a,k\n1,2,1.5,4\n", {"layer": "a"}, "layer"),
    ],
)
def test_refusals_of_wells(read, text, options, message):
    with pytest.raises(hk.InputError, match=rf"wells\..*{message}"):
        read(text, **options)


def test_a_depth_or_a_layer_takes_the_place_of_z(read):
    text = "x,y,elevation,screen,unit,value\n10.5,20,99,7,2,1.5\n30,40.25,98,0,1,-2\n"
    assert read(text, depth="screen").points[:, 2].tolist() == [-7, 0]
    check(data := read(text, layer=5))
    assert data.layer.tolist() == [2, 1]
    with pytest.warns(hk.KLEWarning, match="coordinate missing: row 4"):
        check(read(f"{text}1,2,3,4,NA,5\n", layer="unit"))


def test_a_layer_or_a_depth_that_is_not_chosen_changes_nothing(read):
    check(data := read("x,y,layer,value\n10.5,20,2,1.5\n30,40.25,1,-2\n"))
    assert data.layer is None
    text = "X_UTME,Y_UTMN,Z_TVDSS,value\n10.5,20,2,1.5\n30,40.25,1,-2\n"
    with pytest.warns(hk.KLEWarning, match="depth='Z_TVDSS'"):
        check(read(text, x=1, y=2))
    check(read(text, depth=False))


@pytest.mark.parametrize("codes", [[-1, -1], [-9.99], [9999]])
def test_a_value_that_looks_like_a_code_gets_a_warning(read, codes):
    text = "x,k\n" + "".join(f"{x},{k}\n" for x, k in enumerate([2.4, 0.7, *codes]))
    with pytest.warns(hk.KLEWarning, match=f"may stand for none.*missing={codes[0]}"):
        assert len(read(text)) == 2 + len(codes)
    assert len(read(text, missing=[])) == 2 + len(codes)
    with pytest.warns(hk.KLEWarning, match="Skipped"):
        assert read(text, missing=codes[0]).values.tolist() == [2.4, 0.7]


@pytest.mark.parametrize("values", [[-1, -1, 1, 1], [-1, -1, -0.5, 2], [-1, 0.3, 0.8], [200, 500, 999]])
def test_ordinary_values_are_not_taken_for_codes(read, values):
    assert read("x,k\n" + "".join(f"{x},{k}\n" for x, k in enumerate(values))).values.tolist() == values


def test_a_column_that_was_taken_for_z_is_named_on_a_plane(read):
    data = read("x,y,zinc,elev\n0.2,0.3,410,7.9\n")
    with pytest.raises(hk.InputError, match=r"'elev'.*z=False"):
        hk.solve(hk.Grid((4, 4)), hk.Exponential(0.3), 2, data=data)
