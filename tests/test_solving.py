import gc
import time
import tracemalloc
import warnings

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hpc_kle as hk
from hpc_kle.eigen import routes
from hpc_kle.eigen.solvers import arpack
from hpc_kle.runtime import progress
from tests.oracle import SOLVERS, check_expansion, dense_matrix, lopsided

every_solver = pytest.mark.parametrize("solver", SOLVERS)
BLOB = hk.Grid((24, 19), mask=lopsided((24, 19)))


def test_eigenvalues_approach_the_analytic_ones():
    analytic = [0.7388108094, 0.1380037754, 0.0450884873, 0.0213289313, 0.0122789139]
    for cells, error in ((50, 1.02e-4), (100, 2.56e-5), (200, 6.40e-6)):
        found = hk.solve(hk.Grid(cells), hk.Exponential(1.0), 5).continuous_eigenvalues
        assert abs(found[0] - analytic[0]) == pytest.approx(error, rel=5e-3)
    found = hk.solve(hk.Grid(40_000), hk.Exponential(1.0), 5).continuous_eigenvalues
    np.testing.assert_allclose(found, analytic, atol=3e-10)


@pytest.mark.parametrize(
    ("q", "modes", "lost"), [(4, 10, 0.10079295), (8, 50, 0.00978427), (11, 100, 0.00356549)]
)
def test_truncation_errors_of_gaussian_random_fields_jl(q, modes, lost):
    kle = hk.solve(hk.Grid((q, q), spacing=1 / (q - 1)), hk.Matern(0.3 * np.sqrt(2), nu=1), modes)
    assert 1 - kle.energy == pytest.approx(lost, abs=1e-8)


@every_solver
def test_known_repeated_eigenvalues(solver):
    expected = np.repeat([18.714383, 12.862794, 8.840872, 6.865665, 6.076519, 4.718917], [1, 3, 3, 3, 1, 6])
    kle = hk.solve(hk.Grid((6, 6, 6)), hk.SquaredExponential(0.2), 17, solver=solver)
    np.testing.assert_allclose(kle.eigenvalues, expected, atol=1e-6)


@every_solver
@pytest.mark.parametrize(
    ("grid", "kernel", "modes"),
    [
        (BLOB, hk.Exponential(0.2), 1),
        (BLOB, hk.Exponential(0.2), BLOB.n_active),
        (hk.Grid((3, 3), mask=np.arange(9).reshape(3, 3) == 5), hk.Exponential(0.2, nugget=1), 1),
        (hk.Grid((1, 40, 1)), hk.Exponential((9, 0.2, 9)), 6),
        (BLOB, hk.Exponential(0.002), 12),
        (BLOB, hk.SquaredExponential(0.008), 12),
        (BLOB, hk.Exponential(1e9), 4),
        (BLOB, hk.Exponential(0.2, variance=1e-12), 20),
        (BLOB, hk.Exponential(0.2, variance=1e12), 20),
        (BLOB, hk.Exponential(0.2, variance=0, nugget=2), 5),
        (BLOB, hk.SquaredExponential(3.0, nugget=0.1), 60),
        (BLOB, hk.Custom(lambda h: np.cos(20 * h[:, 0] + 9 * h[:, 1]) * np.exp(-3 * abs(h).sum(-1))), 15),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:Nothing but the nugget")
def test_extremes(grid, kernel, modes, solver):
    check_expansion(hk.solve(grid, kernel, modes, solver=solver))


@every_solver
@pytest.mark.parametrize("tol", [1e-10, 0])
def test_beyond_the_rank_eigenvalues_are_zero_and_vectors_orthonormal(solver, tol):
    kle = hk.solve(hk.Grid(256), hk.SquaredExponential(1.0), 100, solver=solver, tol=tol)
    check_expansion(kle, tol)
    assert kle.eigenvalues[7] > 0 and not kle.eigenvalues[10:].any()
    assert not kle.info.cuts_repeat


@every_solver
@pytest.mark.parametrize("kernel", [hk.Exponential(0.3), hk.SquaredExponential(0.15, nugget=0.05)], ids=repr)
@pytest.mark.parametrize("grid", [BLOB, hk.Grid((20, 20))], ids=["blob", "square"])
@pytest.mark.filterwarnings("ignore:Nothing but the nugget")
def test_energy_takes_the_fewest_modes(grid, kernel, solver):
    matrix = dense_matrix(grid, kernel)
    shares = np.cumsum(np.linalg.eigvalsh(matrix)[::-1]) / np.trace(matrix)
    for energy in (0.01, 0.6, 0.9, 0.97, 1.0):
        kle = hk.solve(grid, kernel, energy=energy, solver=solver)
        assert kle.n_modes == min(np.searchsorted(shares, energy - 1e-13) + 1, grid.n_active)
        check_expansion(kle, matrix=matrix)


def test_all_the_energy_of_a_smooth_kernel_takes_its_rank_alone():
    kle = hk.solve(hk.Grid(100_000), hk.SquaredExponential(0.5), energy=1.0)
    assert kle.n_modes < 15 and kle.energy == pytest.approx(1, abs=1e-13)


def test_the_cap_warns_only_when_it_binds():
    with pytest.warns(hk.KLEWarning, match="modes=5 binds"):
        assert hk.solve(BLOB, hk.Exponential(0.1), 5, energy=0.9).n_modes == 5
    with warnings.catch_warnings(action="error"):
        needed = hk.solve(BLOB, hk.Exponential(0.1), 10**6, energy=0.5).n_modes
        assert hk.solve(BLOB, hk.Exponential(0.1), needed, energy=0.5).n_modes == needed


@every_solver
def test_an_indefinite_kernel_is_refused(solver):
    tent = hk.Custom(lambda h: np.maximum(0, 1 - np.linalg.norm(h, axis=-1) / 0.5))
    with pytest.raises(hk.InputError, match="indefinite"):
        hk.solve(hk.Grid((8, 8), spacing=1 / 7), tent, 64, solver=solver)
    top_hat = hk.Custom(lambda h: np.linalg.norm(h, axis=-1) < 0.3)
    with pytest.raises(hk.InputError, match="indefinite"):
        hk.solve(BLOB, top_hat, 20, solver=solver)


def test_arpack_raises_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(arpack, "_RESTARTS", (1, 1))
    with pytest.raises(hk.ConvergenceError, match="ARPACK did not converge"):
        hk.solve(hk.Grid(5000), hk.Exponential(2e-4), 5, solver="arpack")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "how many modes"),
        ({"modes": 0}, "at least 1"),
        ({"modes": True}, "whole number"),
        ({"modes": 10**4}, f"only {BLOB.n_active} active cells"),
        ({"energy": 95}, "at most 1"),
        ({"modes": 2, "tol": -1}, "tol is -1"),
        ({"modes": 2, "solver": "arpak"}, "Did you mean 'arpack'"),
        ({"modes": 2, "threads": 0}, "threads is 0"),
        ({"modes": 2, "grid": (8, 8)}, "must be a Grid"),
        ({"modes": 10**6, "grid": hk.Grid((3000, 3000))}, r"1,000,000 modes on 9,000,000 cells .* TiB"),
        ({"energy": 0.9999, "grid": hk.Grid((3000, 3000))}, r"About .* TiB of memory"),
        ({"modes": 2, "grid": hk.Grid((2000, 2000)), "solver": "dense"}, "auto solver"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(hk.InputError, match=message):
        hk.solve(**{"grid": BLOB, "kernel": hk.Exponential(0.1)} | arguments)


def test_threads_are_pinned_and_restored_even_after_an_error():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    before = numba.get_num_threads()

    def spy(lags):
        seen.append((counts(), numba.get_num_threads()))
        raise KeyError

    solve = hk.solve
    with threadpool_limits(2):
        with pytest.raises(KeyError):
            solve(BLOB, hk.Custom(spy), 3, threads=1)
        assert seen == [({1}, 1)]
        assert (counts(), numba.get_num_threads()) == ({2}, before)


@pytest.mark.parametrize("solver", ["auto", "arpack"])
def test_a_large_solve_repeats_exactly_and_agrees_on_two_threads(solver):
    grid = hk.Grid((190, 180), mask=lopsided((190, 180)))
    kernel = hk.Exponential(0.2)
    first, again, shared = (hk.solve(grid, kernel, 30, solver=solver, threads=n) for n in (1, 1, 2))
    np.testing.assert_array_equal(first.eigenvectors, again.eigenvectors)
    np.testing.assert_allclose(shared.eigenvectors, first.eigenvectors, atol=1e-9)
    errors = hk.CovarianceOperator(grid, kernel) @ first.eigenvectors - first.eigenvectors * first.eigenvalues
    assert np.linalg.norm(errors, axis=0).max() <= 1e-10 * first.eigenvalues[0]


@pytest.mark.parametrize(
    ("grid", "kernel", "options"),
    [
        *((BLOB, hk.Exponential(0.1), {"solver": solver}) for solver in SOLVERS),
        (hk.Grid((50, 50)), hk.Exponential(0.1), {"zones": np.arange(50)[:, None] // 30}),
        (hk.Grid((70, 70), mask=lopsided((70, 70))), hk.SquaredExponential(0.3), {}),
        (hk.Grid((500, 500), mask=lopsided((500, 500))), hk.Exponential(0.3), {"tol": 1e-4}),
        (BLOB, hk.Exponential(0.1), {"data": hk.Data([[0.8, 0.8]], [1])}),
    ],
)
def test_a_dropped_result_is_freed_with_the_collector_off(grid, kernel, options):
    hk.solve(grid, kernel, 30, **options).sample(1, tail=True)  # fills the caches
    gc.disable()
    tracemalloc.start()
    try:
        kle = hk.solve(grid, kernel, 30, **options)
        size = kle.eigenvectors.nbytes
        kle.sample(1, tail=True)
        del kle
        assert tracemalloc.get_traced_memory()[0] < size / 4
    finally:
        tracemalloc.stop()
        gc.enable()


def test_a_looser_tolerance_never_takes_more_products():
    grid = hk.Grid((52, 50), mask=lopsided((52, 50)))
    kernel = hk.Exponential(0.1)
    matrix = dense_matrix(grid, kernel)
    exact = np.linalg.eigvalsh(matrix)[::-1]
    products = []
    for tol in (1e-10, 1e-8, 1e-6, 1e-4, 1e-2):
        kle = hk.solve(grid, kernel, 280, tol=tol, solver="block")
        check_expansion(kle, tol, matrix, exact)
        np.testing.assert_allclose(kle.eigenvalues, exact[:280], rtol=1e-5)  # so none is missing
        products.append(kle.info.products)
    assert products == sorted(products, reverse=True) and products[3] < products[2] < products[0]


@pytest.mark.parametrize("energy", [0.7, 0.85, 0.9])
def test_energy_takes_hardly_more_products_than_its_number_of_modes(energy):
    grid = hk.Grid((56, 50), mask=lopsided((56, 50)))
    kernel = hk.Exponential(0.1)
    kle = hk.solve(grid, kernel, energy=energy)
    assert kle.info.products < 1.15 * hk.solve(grid, kernel, kle.n_modes).info.products


@pytest.mark.parametrize("request_", [{"modes": 277}, {"energy": 0.9}])
def test_modes_of_nothing_but_nugget_are_pointed_out(request_):
    grid = hk.Grid((40, 30), spacing=1)
    kernel = hk.SquaredExponential(8, variance=0.87, nugget=0.13)
    last = np.count_nonzero(np.linalg.eigvalsh(dense_matrix(grid, kernel)) > 0.13 * (1 + 1e-6)) - 1
    with pytest.warns(hk.KLEWarning, match=rf"nugget of 0.13.* Mode {last} is the last .*tail=True"):
        hk.solve(grid, kernel, **request_)
    with warnings.catch_warnings(action="error"):
        hk.solve(grid, kernel, last + 1)


def test_a_refusal_for_memory_names_the_nugget():
    with pytest.raises(hk.InputError, match=r"about number \d{3}, .* nugget of 0.13.*tail=True"):
        hk.solve(hk.Grid((2000, 1500)), hk.SquaredExponential(0.2, nugget=0.13), energy=0.99)


@every_solver
def test_a_listener_hears_the_stages_and_changes_nothing(solver, monkeypatch):
    monkeypatch.setattr(routes, "_REPORT_GAP", 0.0)
    heard = []
    grid = hk.Grid((30, 25), mask=lopsided((30, 25)))
    kle = hk.solve(grid, hk.Exponential(0.1), 40, solver=solver, progress=lambda *news: heard.append(news))
    assert heard[0][1] == 0 and heard[-1] == ("forming the eigenvectors", 40, 40)
    np.testing.assert_array_equal(
        kle.eigenvectors, hk.solve(grid, hk.Exponential(0.1), 40, solver=solver).eigenvectors
    )


def test_progress_is_printed_only_once_a_solve_has_taken_a_while(capsys, monkeypatch):
    hk.solve(BLOB, hk.Exponential(0.1), 5, progress=True)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "LINE_GAP", 0.01)
    with progress.listening(True) as listener:
        listener("block Lanczos", 1200, 2000)
        lines = (time.sleep(0.01) or capsys.readouterr().err for _ in range(3000))
        assert any("s: block Lanczos, 1,200 of 2,000 pairs converged\n" in line for line in lines)


def test_a_long_solve_names_the_tolerance_that_would_be_faster(monkeypatch):
    class StoppedError(Exception):
        pass

    def stop(*_):
        raise StoppedError

    monkeypatch.setattr("hpc_kle.solving.leading_pairs", stop)
    grid = hk.Grid((700, 700), mask=lopsided((700, 700)))
    kernel = hk.Exponential(0.1)
    with pytest.warns(hk.KLEWarning, match=r"tol=1e-4, which is ample"), pytest.raises(StoppedError):
        hk.solve(grid, kernel, 800)
    with warnings.catch_warnings(action="error"), pytest.raises(StoppedError):
        hk.solve(grid, kernel, 10)
