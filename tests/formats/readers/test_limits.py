"""Detection limits and zeros get a message that is true of them."""

import pytest
from scipy import stats

import hpc_kle as hk


def read(tmp_path, header, flag, other=""):
    (path := tmp_path / "as.csv").write_text(
        f"x,y,{header},value\n1,1,{flag},5\n2,5,{other},0.4\n7,3,{flag},5\n4,8,{other},12\n"
    )
    return hk.read_data(path)


@pytest.mark.parametrize(
    "column",
    [
        ("remark", "<"),
        ("sign", ">", "="),
        ("As", "<LOD"),
        ("Lab qualifier", "U", "J"),
        ("remark_cd", "ND"),
        ("censored", "TRUE", "FALSE"),
        ("detect_flag", "N", "Y"),
    ],
)
def test_a_column_of_flags_gets_a_warning(column, tmp_path):
    with pytest.warns(hk.KLEWarning, match=f"'{column[0]}' has the flag '{column[1]}' in rows 2, 4, but"):
        assert read(tmp_path, *column).values.tolist() == [5, 0.4, 5, 12]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("column", [("state", "ND", "SD"), ("remark", "<NA>"), ("aquifer", "U", "L")])
def test_other_text_gets_none(column, tmp_path):
    assert len(read(tmp_path, *column)) == 4


def test_a_limit_in_place_of_a_value_is_called_one(tmp_path):
    (path := tmp_path / "as.csv").write_text("x,y,value\n1,1,<5\n2,5,0.4\n")
    with pytest.raises(hk.InputError, match=r"line 2.*A limit is no measurement"):
        hk.read_data(path)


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
