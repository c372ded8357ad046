"""Every solver and reduction against the dense matrix."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import hpc_kle as hk
from hpc_kle.eigen.accuracy import Accuracy
from hpc_kle.eigen.plan import PLANNERS, fastest
from hpc_kle.eigen.reductions import kronecker, mirror
from hpc_kle.eigen.reductions.lowrank import LowRank
from hpc_kle.eigen.routes import Context, Fallback, Goal, UnsuitableError
from hpc_kle.eigen.solvers import lanczos
from hpc_kle.eigen.solvers.block import block_size
from hpc_kle.eigen.solvers.dense import Dense
from hpc_kle.eigen.solvers.lanczos import BlockLanczos, Tactics
from hpc_kle.operator.toeplitz.matrix import tabulate
from hpc_kle.operator.toeplitz.product import FFTProduct
from hpc_kle.runtime import team
from hpc_kle.runtime.team import Team
from tests.oracle import SOLVERS, cases, check_expansion, check_pairs, dense_matrix, grids, islands, lopsided

shares = st.floats(0, 1)
inner_planners = st.sampled_from(SOLVERS).map(PLANNERS.get)


def context(threads=1):
    return Context(Accuracy(1e-10, 1.0), Team(threads))


def check_part(part, grid, kernel, count):
    part.values(count // 2 + 1)  # it must carry on from a smaller request
    values = part.values(count)[:count]
    check_pairs(dense_matrix(grid, kernel), values, part.vectors(count)[0])


@settings(max_examples=100)
@given(cases(), shares, st.sampled_from([1e-10, 0, 1e-3]))
def test_every_solver_finds_the_largest_pairs(case, share, tol):
    matrix = dense_matrix(*case)
    exact = np.linalg.eigvalsh(matrix)[::-1]
    for solver in SOLVERS:
        kle = hk.solve(*case, round(min(len(matrix), 150) ** share), solver=solver, tol=tol)
        check_expansion(kle, tol, matrix, exact)


def test_where_arpack_stalls_with_a_full_basis_the_dense_solver_takes_over(monkeypatch):
    def stall(*_, **__):
        raise scipy.sparse.linalg.ArpackError(-1)

    monkeypatch.setattr(scipy.sparse.linalg, "eigsh", stall)
    check_expansion(hk.solve(hk.Grid((3, 4)), hk.Exponential(0.3), 2, solver="arpack"))


@settings(max_examples=60)
@given(grids(), shares, inner_planners, st.sampled_from([0.3, 0.02, (0.4, 0.4, 0.1, 0.2)]), st.booleans())
def test_mirror(grid, share, plan, length, rotated):
    kernel = hk.Exponential(np.resize(length, grid.ndim)[::-1], angle=30 * (rotated and grid.ndim > 2))
    problem = tabulate(grid, kernel)
    count = round(min(grid.n_active, 60) ** share)
    assume(mirror.mirror_axes(problem))
    route = mirror.route(problem, mirror.mirror_axes(problem), Goal(count // 3, 1e-10), plan)
    check_part(route.start(context()), grid, kernel, count)


@settings(max_examples=50)
@given(
    grids(), shares, inner_planners, st.sampled_from([hk.SquaredExponential, hk.SeparableExponential]), shares
)
def test_kronecker(grid, share, plan, family, length):
    grid = hk.Grid(grid.shape, spacing=grid.spacing)
    kernel = family(0.01 * 200**length)
    axes = kronecker.axis_matrices(tabulate(grid, kernel))
    count = round(grid.n_active**share)
    assume(sum(n > 1 for n in grid.shape) > 1)
    check_part(kronecker.route(axes, Goal(1, 1e-10), plan).start(context()), grid, kernel, count)


@settings(max_examples=50)
@given(grids(sides=(1, 26, 9, 5)), shares, shares)
def test_low_rank(grid, share, length):
    kernel = hk.SquaredExponential(0.1 * 30**length)
    count = round(min(grid.n_active, 80) ** share)
    problem = tabulate(grid, kernel)
    shared = context()
    assume(len(problem.shape) > 1)
    axes = tuple(fastest(axis, Goal(1, 0.0)) for axis in kronecker.axis_matrices(problem))
    part = LowRank(problem, axes, Goal(count, 1e-10), shared)
    check_part(Fallback(part, lambda: Dense(problem, shared)), grid, kernel, count)


def test_a_sector_is_not_split_again_where_it_happens_to_be_symmetric():
    mask = np.ones((15, 15, 5), bool)
    mask[7, 2, :] = False  # on the mirror, so the odd sector does not see it
    check_expansion(hk.solve(hk.Grid(mask.shape, mask=mask), hk.Exponential(0.2), 60))


SQUARE = hk.Grid((33, 33))
BLOB = hk.Grid((40, 33), mask=lopsided((40, 33)))
WIDE_BLOB = hk.Grid((50, 45), mask=lopsided((50, 45)))


@pytest.mark.parametrize(
    ("grid", "kernel", "modes", "route"),
    [
        (hk.Grid((6, 7), mask="l-shape"), hk.Exponential(0.3), 5, "dense"),
        (BLOB, hk.Exponential(0.3), 25, "block"),
        (BLOB, hk.Exponential(0.05), 250, "filtered block"),
        (SQUARE, hk.Exponential((0.3, 0.1), angle=20), 12, "block"),
        (hk.Grid((17, 17)), hk.Matern(0.2, 1.0), 40, "mirror > dense"),
        (SQUARE, hk.Matern(0.2, 1.0), 50, "mirror > block"),
        (hk.Grid((12, 11, 10)), hk.Exponential((0.4, 0.2, 0.1), angle=20), 90, "mirror > block"),
        (SQUARE, hk.SeparableExponential((0.3, 0.1)), 70, "kronecker > dense"),
        (SQUARE, hk.Custom(lambda h: np.prod(1 / (1 + 30 * h**2), axis=-1)), 30, "kronecker > dense"),
        (WIDE_BLOB, hk.SquaredExponential(0.25), 40, "low-rank > block"),
        (hk.Grid((90, 90), mask="circular-cutout"), hk.SquaredExponential(0.3), 30, "mirror > low-rank"),
    ],
)
def test_auto_names_its_route_and_all_routes_give_the_same_modes(grid, kernel, modes, route):
    kle = hk.solve(grid, kernel, modes)
    assert kle.info.route.startswith(route)
    small = grid.n_active < 2000
    if small:
        check_expansion(kle)
    xi = np.random.default_rng(0).normal(size=modes)
    for solver, threads in (("arpack", 1), ("block", 2), ("dense", 1))[: 2 + small]:
        other = hk.solve(grid, kernel, modes, solver=solver, threads=threads)
        np.testing.assert_allclose(other.eigenvectors, kle.eigenvectors, atol=1e-6)
        np.testing.assert_allclose(other.field(xi), kle.field(xi), atol=1e-7)
        assert other.info.cuts_repeat == kle.info.cuts_repeat


@pytest.mark.parametrize("kernel", [hk.Exponential(0.1), hk.SquaredExponential(0.2)], ids=repr)
def test_threads_share_the_work_however_small(kernel, monkeypatch):
    monkeypatch.setattr(team, "_LEAST_SECONDS", 1e-12)
    route = fastest(tabulate(WIDE_BLOB, kernel), Goal(50, 1e-10))
    check_part(route.start(context(threads=3)), WIDE_BLOB, kernel, 50)


def test_low_rank_does_not_drop_small_negative_eigenvalues():
    cut_off = hk.Custom(lambda h: np.prod(np.exp(-50 * h**2) * (abs(h) < 0.57), axis=-1))
    check_expansion(hk.solve(WIDE_BLOB, cut_off, 150))


@pytest.mark.filterwarnings("error")
def test_a_sector_may_be_all_zero():
    mask = np.ones((41, 41), bool)
    mask[20] = mask[:, 20] = False
    check_expansion(hk.solve(hk.Grid(mask.shape, mask=mask), hk.SquaredExponential((1e9, 0.1)), 40))


def test_low_rank_modes_with_tiny_eigenvalues_are_orthogonal():
    kle = hk.solve(WIDE_BLOB, hk.SquaredExponential(0.4), 50)
    assert kle.info.route.startswith("low-rank") and kle.eigenvalues[-1] < 1e-8 * kle.eigenvalues[0]
    check_expansion(kle)


@pytest.mark.parametrize("shift", [None, 0.0])
@pytest.mark.parametrize("block", [2, 4])
def test_lanczos_finds_multiplicities_above_its_block(block, shift):
    grid = islands(19, side=6)
    kernel = hk.Spherical(4.0)
    product = FFTProduct(tabulate(grid, kernel), Team())
    check_part(BlockLanczos(product, Tactics(block, shift), context()), grid, kernel, 30)


def test_lanczos_restarts_in_little_memory_and_then_gives_up(monkeypatch):
    kernel = hk.Exponential(0.03)
    count = 30
    monkeypatch.setattr(lanczos, "basis_rows", lambda count, block, *_: count + 4 * block)
    kle = hk.solve(BLOB, kernel, count, solver="block")
    assert kle.info.products > 3 * (count + 4 * block_size(count))
    check_expansion(kle)
    monkeypatch.setattr(lanczos, "_MAX_RESTARTS", 1)
    with pytest.raises(hk.ConvergenceError, match=r"found \d+ of 30 pairs"):
        hk.solve(BLOB, kernel, count, solver="block")


@pytest.mark.parametrize("tactics", [Tactics(4, None, True), Tactics(4, 0.0, True), Tactics(2, 0.5, True)])
def test_the_shortcuts_give_the_same_pairs(tactics):
    kernel = hk.Exponential(0.1)
    check_part(
        BlockLanczos(FFTProduct(tabulate(BLOB, kernel), Team()), tactics, context()), BLOB, kernel, 130
    )


@pytest.mark.parametrize(
    ("kernel", "tactics"),
    [
        pytest.param(hk.SquaredExponential(0.3), Tactics(4, 0.0), id="the filter costs too many digits"),
        pytest.param(hk.Exponential(0.1), Tactics(4, 20.0), id="the shift is above wanted values"),
        pytest.param(
            hk.Custom(lambda h: np.linalg.norm(h, axis=-1) < 0.3), Tactics(4, 0.0), id="a sign is hidden"
        ),
    ],
)
def test_a_shortcut_that_would_be_wrong_stands_down(kernel, tactics):
    with pytest.raises(UnsuitableError):
        BlockLanczos(FFTProduct(tabulate(BLOB, kernel), Team()), tactics, context()).values(60)


@settings(max_examples=40)
@given(cases(), shares, st.sampled_from([None, 0.0, 0.3, 3.0]))
def test_whatever_the_tactics_the_answer_is_right_or_withheld(case, share, shift):
    grid = case[0]
    kernel = replace(case[1].terms[0], variance=1.0, nugget=0.0)
    problem = tabulate(grid, kernel)
    shared = context()
    count = round(min(grid.n_active, 100) ** share)
    part = BlockLanczos(FFTProduct(problem, Team()), Tactics(2, shift, True), shared)
    check_part(Fallback(part, lambda: Dense(problem, shared)), grid, kernel, count)
