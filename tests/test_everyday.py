"""What users of other tools write."""

import gstools as gs
import numpy as np
import pytest

import hpc_kle as hk
from tests.oracle import SOLVERS, check_expansion, dense_matrix, lopsided


def test_a_kernel_and_a_gstools_model_add():
    ours = hk.Exponential(0.2)
    theirs = gs.Gaussian(dim=2, len_scale=0.3, nugget=0.1)
    lags = np.array([[0.0, 0.0], [0.1, 0.2]])
    for total in (ours + theirs, sum([ours, theirs])):
        np.testing.assert_allclose(total(lags), ours(lags) + theirs.cov_nugget(np.hypot(*lags.T)))
    check_expansion(hk.solve(hk.Grid((9, 8)), ours + theirs, 5))


@pytest.mark.parametrize("solver", SOLVERS)
def test_round_off_is_judged_by_the_precision_of_the_values(solver):
    single = hk.Custom(lambda h: np.exp(-200 * (h**2).sum(-1)).astype("f4"))
    kle = hk.solve(hk.Grid(100), single, energy=0.99, solver=solver)
    assert kle.n_modes == 18
    check_expansion(kle)
    for grid, modes in ((hk.Grid(100), 80), (hk.Grid((40, 40), 0.2, mask="l-shape"), 150)):
        kle = hk.solve(grid, single, modes, solver=solver)
        exact = np.linalg.eigvalsh(dense_matrix(grid, single))[::-1]
        np.testing.assert_allclose(kle.eigenvalues, exact[:modes], atol=1.2e-7 * exact[0], rtol=0)
        assert kle.eigenvalues[-1] == 0
    top_hat = hk.Custom(lambda h: (np.abs(h[:, 0]) < 0.3).astype("f4"))
    with pytest.raises(hk.InputError, match="indefinite"):
        hk.solve(hk.Grid(100), top_hat, 50, solver=solver)


def test_a_function_of_points_is_refused_after_a_few_rows():
    asked = []

    def of_points(x):
        asked.append(len(x))
        return np.exp(-np.square(x[:, None] - x).sum(axis=-1))

    for use in (
        lambda *case: hk.solve(*case, 5),
        lambda *case: hk.solve(*case, energy=0.9),
        hk.CovarianceOperator,
    ):
        with pytest.raises(hk.InputError, match="seems to take points"):
            use(hk.Grid((200, 200)), hk.Exponential(0.1) + hk.Custom(of_points))
    assert max(asked) == 4


@pytest.mark.parametrize("family", [hk.Exponential, hk.SquaredExponential, hk.Matern, hk.Spherical])
@pytest.mark.parametrize("mask", [None, lopsided((40, 30))], ids=["box", "masked"])
def test_an_infinite_length_means_no_change_along_that_axis(family, mask, tmp_path):
    hk.solve(hk.Grid((40, 30), mask=mask), family((0.2, np.inf)), 8).save(tmp_path / "kle.h5")
    kle = hk.load(tmp_path / "kle.h5")
    check_expansion(kle)
    for values, limit in ((kle.mode(7), 1e-9), (kle.sample(1, 1, tail=True)[0], 1e-3)):
        assert (np.nanmax(values, axis=1) - np.nanmin(values, axis=1)).max() < limit


def test_lists_of_equal_widths_are_a_spacing():
    assert hk.Grid((4, 3), spacing=([50.0] * 4, np.full(3, 25.0, "f4"))).spacing == (50, 25)
    assert hk.Grid((2, 2, 3), spacing=([50.0] * 2, [25.0] * 2, 2)).spacing == (50, 25, 2)
    assert hk.Grid(4, spacing=np.diff(np.linspace(0, 0.4, 5))).spacing == pytest.approx((0.1,))
    with pytest.raises(hk.InputError, match=r"uneven, from 25 to 50.*use a Mesh"):
        hk.Grid((4, 3), spacing=([50.0, 25, 25, 50], [25.0] * 3))
    with pytest.raises(hk.InputError, match=r"4 widths for axis 0, which has 3 cells"):
        hk.Grid((3, 4), spacing=([50.0] * 4, [25.0] * 3))


@pytest.mark.parametrize("family", [hk.Exponential, hk.Matern])
@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("len_scale", "called 'length'. Mind .* GSTools"),
        ("length_scale", "called 'length'.$"),
        ("var", "called 'variance'.$"),
        ("sigma", "called 'variance'. Mind .* square"),
        ("nuget", "Did you mean 'nugget'"),
    ],
)
def test_another_librarys_keyword_gets_our_name(family, key, message):
    with pytest.raises(TypeError, match=f"^{family.__name__} takes no '{key}'.*{message}"):
        family(**{key: 0.2})
