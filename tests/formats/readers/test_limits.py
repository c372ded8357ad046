"""Detection limits and screens in tables, and the message that zeros get."""

import numpy as np
import pytest
from scipy import stats

import hpc_kle as hk


def read(tmp_path, header, flag, other="", /, **columns):
    (path := tmp_path / "as.csv").write_text(
        f"x,y,{header},value\n1,1,{flag},5\n2,5,{other},0.4\n7,3,{flag},5\n4,8,{other},12\n"
    )
    return hk.read_data(path, **columns)


@pytest.mark.parametrize(
    "column",
    [
        ("remark", "<"),
        ("sign", ">", "="),
        ("As", "<LOD"),
        ("Lab qualifier", "U", "J"),
        ("qualifier", "UJ", "J+"),
        ("remark_cd", "ND"),
        ("censored", "TRUE", "FALSE"),
        ("detect_flag", "N", "Y"),
    ],
)
def test_a_column_of_flags_gives_bounds_or_a_warning(column, tmp_path):
    with pytest.warns(hk.KLEWarning, match=f"'{column[0]}' has the flag '{column[1]}' in rows 2, 4, but"):
        assert read(tmp_path, *column).values.tolist() == [5, 0.4, 5, 12]
    data = read(tmp_path, *column, flag=column[0])
    np.testing.assert_equal(data.values, [np.nan, 0.4, np.nan, 12])
    limits, others = (data.lower, data.upper) if column[1] == ">" else (data.upper, data.lower)
    assert limits[::2].tolist() == [5, 5] and np.isinf([*others, *limits[1::2]]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("column", [("state", "ND", "SD"), ("remark", "<NA>"), ("aquifer", "U", "L")])
def test_other_text_gets_none(column, tmp_path):
    assert len(read(tmp_path, *column)) == 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x,y,As\n1,1,<0.01\n2,5,0.4\n3,3,>100\n",
        "Arsenic in 2024\nx;y;As\n1;1;< 0,01\n2;5;0,4\n3;3;≥1e2\n",
        "x\ty\tAs\n1\t1\t<=.01\n2\t5\t0.4\n3\t3\t>100\n",
    ],
)
def test_a_limit_in_place_of_a_value_is_a_bound(text, tmp_path):
    (path := tmp_path / "as.csv").write_text(text, encoding="utf-8")
    data = hk.read_data(path, error=0.1)
    np.testing.assert_equal(
        [data.values, data.lower, data.upper, data.error],
        [[np.nan, 0.4, np.nan], [-np.inf, -np.inf, 100], [0.01, np.inf, np.inf], [0, 0.1, 0]],
    )


@pytest.mark.parametrize("cells", ["ND,", "<LOD,", ",U"])
def test_a_column_of_detection_limits_counts_only_where_nothing_was_detected(cells, tmp_path):
    (path := tmp_path / "as.csv").write_text(f"x,y,value,flag,DL\n1,1,{cells},0.05\n2,5,0.4,,0.01\n")
    data = hk.read_data(path, flag="flag", upper="DL")
    np.testing.assert_equal([data.values, data.upper], [[np.nan, 0.4], [0.05, np.inf]])


def test_screens_bounds_and_wells_from_their_columns(tmp_path):
    rows = ["well,x,y,elev,top,base,K,most", "007,1,1,50,9,4,2.5,", "B,2,5,52,3,3,,0.1", "C,3,3,51,,,7,"]
    (path := tmp_path / "k.csv").write_text("\n".join(rows))
    with pytest.warns(hk.KLEWarning, match="coordinate missing: row 4"):  # The ground is not taken for z.
        data = hk.read_data(path, top="top", bottom="base", upper="most", average="Arithmetic", well="well")
    assert data.points.tolist() == [[1, 1, 6.5], [2, 5, 3]] and data.well.tolist() == ["007", "B"]
    assert data.average.tolist() == ["arithmetic", ""] and data.upper[1] == 0.1 and data.values[0] == 2.5
    path.write_text("x,y,from,to,low\n1,1,2,4,3.5\n2,2,1,,0.5\n")
    data = hk.read_data(path, layer="from", last_layer="to", lower="low", average="geometric")
    assert data.last_layer.tolist() == [4, 1] and data.lower.tolist() == [3.5, 0.5]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,1,R,5", "line 2: the flag 'R'"),
        ("1,1,yes,5", "line 2: the flag 'yes'"),
        ("1,1,>,<5", "disagree in row 2"),
        ("1,1,,ND", "line 2: 'ND'.*as in <0.01"),
        ("<1,1,,5", "line 2.*Only the value's column"),
    ],
)
def test_limits_that_could_be_misread_are_refused(row, message, tmp_path):
    (path := tmp_path / "as.csv").write_text(f"x,y,flag,value\n{row}\n2,5,,0.4\n")
    with pytest.raises(hk.InputError, match=message):
        hk.read_data(path, flag="flag")


def read_text(tmp_path, text, **columns):
    (path := tmp_path / "t.csv").write_text(text)
    return hk.read_data(path, **columns)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x,As\n1,<0.01\n2,<0.5\n",
        "x;As\n1;< 0,01\n2;< 0,5\n",
        "A core\n2\nx\nAs\n1 <0.01\n2 <0.5\n",
        "x,y,As,Pb\nlimit,,<0.01,<5\n1,1,<0.01,7\n2,2,<0.5,8\n",
    ],
)
def test_limits_do_not_hide_the_header_or_the_separator(text, tmp_path):
    data = read_text(tmp_path, text, value="As")
    assert data.points[:, 0].tolist() == [1, 2] and data.upper.tolist() == [0.01, 0.5]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "columns", "message", "confirmed"),
    [
        ("x,y,elev,Top (m),Bottom (m),value\n1,1,20,9,4,5", {}, r"give top='Top \(m\)'", {"z": "elev"}),
        ("x,y,k,last_layer,value\n1,1,2,4,5", {"layer": "k"}, "give last_layer=", {"last_layer": False}),
        ("x,y,upper_bound\n1,1,5", {}, "give upper='upper_bound'", {"value": 3}),
        ("x,y,remark,value\n1,1,<,5", {}, "give flag='remark'", {"flag": False}),
    ],
)
def test_unnamed_columns_get_a_warning_until_confirmed(text, columns, message, confirmed, tmp_path):
    with pytest.warns(hk.KLEWarning, match=message):
        data = read_text(tmp_path, text, **columns)
    assert data.values.tolist() == [5] and not data.screens.any()
    np.testing.assert_equal(read_text(tmp_path, text, **columns, **confirmed).columns(), data.columns())


@pytest.mark.filterwarnings("error")
def test_limits_that_may_stand_for_none_get_a_warning(tmp_path):
    text = "x,y,flag,value\n1,1,<,-1\n1,2,<,-1\n2,2,,6\n3,3,,7\n4,4,>,9999\n"
    with pytest.warns(hk.KLEWarning, match="-1 in 'value' .* rows 2, 3"):
        read_text(tmp_path, text, flag="flag")
    assert read_text(tmp_path, text.replace("-1", "0"), flag="flag").lower[-1] == 9999
    with pytest.warns(hk.KLEWarning, match="the 0 beside the flag in rows 2, 3"):
        read_text(tmp_path, text.replace("<,-1", "ND,0"), flag="flag")
    text = "x,y,low,high\n1,1,2,9999\n1,2,1,3\n1,3,1,4\n"
    with pytest.warns(hk.KLEWarning, match="9999 in 'high' .* row 2"):
        read_text(tmp_path, text, lower="low", upper="high")
    assert read_text(tmp_path, text, lower="low", upper="high", missing=9999).upper.tolist() == [np.inf, 3, 4]


def test_rows_without_a_name_are_not_taken_for_one_well(tmp_path):
    data = read_text(tmp_path, "well,x,value\n007,0.1,1\n7,0.3,2\nNA,0.5,3\n,0.9,4\n", well="well")
    assert data.well.tolist() == ["007", "7", "", ""]
    with pytest.raises(hk.InputError, match="no name in rows 4, 5"):
        hk.solve(hk.Grid((5,)), hk.Exponential(0.3), 1, data=data).cross_validate(groups="wells")


def expansion(values):
    data = hk.Data([0.1, 0.5, 0.9], values)
    return hk.solve(hk.Grid((5,)), hk.Exponential(0.3), 2, data=data)


@pytest.mark.filterwarnings("ignore::hpc_kle.KLEWarning")
@pytest.mark.parametrize("marginal", [{"log": 10}, {"transform": stats.lognorm(1)}])
def test_zeros_get_a_remedy_that_works(marginal):
    kle = expansion([0, 3.5, 41])
    with pytest.raises(hk.InputError, match=r"is 0 in row 0.*detection limit.*NormalScore"):
        kle.sample(1, **marginal)
    assert kle.sample(1, seed=1, transform="normal-score")[0, ::2] == pytest.approx([0, 3.5, 41], abs=1e-6)


def test_negative_values_may_be_logarithms():
    with pytest.raises(hk.InputError, match="not their logarithms"):
        expansion([0, -3.5, 1]).sample(1, log=10)
