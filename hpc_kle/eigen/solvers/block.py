"""How block Lanczos runs on a given matrix: its block, its filter and its reorthogonalisation."""

import itertools

from hpc_kle.eigen.routes import Context, Eigenpairs, Fallback, Goal, Route
from hpc_kle.eigen.solvers.dense import Dense
from hpc_kle.eigen.solvers.lanczos import BlockLanczos, Tactics, basis_rows
from hpc_kle.eigen.spectrum import guess_range
from hpc_kle.operator.composite import stationary_parts
from hpc_kle.operator.matrix import EPS, Matrix
from hpc_kle.operator.multipole.matrix import MeshMatrix
from hpc_kle.operator.toeplitz.matrix import Toeplitz
from hpc_kle.runtime import rates

# The filter and partial reorthogonalisation save time on long bases, but cost digits.
_LEAST_PAIRS = 40  # With fewer eigenpairs than this, they save nothing.
_LEAST_ENTRIES = 2e5  # Nor do they if the eigenvectors have fewer entries than this.
_TIGHTEST_TOL = 1e-11  # below this there are no digits to trade for speed
_SPARE_ROUND_OFF = 200  # the last pair's tolerance must be this many times the round-off

_FIRST_PRODUCTS = 60  # A solve takes about this many products to get started.
_PRODUCTS_PER_PAIR = 3  # It takes about this many more for each eigenpair.


def block_size(count: int) -> int:
    """Wide blocks multiply efficiently, but each vector of the block lengthens the basis by about twelve."""
    return 2 if count < 32 else 4 if count < 300 else 8 if count < 1500 else 16


def _block_for_repeats(matrix: Toeplitz, count: int) -> int:
    """A block wider than the repeats that equal axes cause: pairs on a square, and sixes in a cube."""
    axes = [a for a in range(len(matrix.shape)) if not matrix.signed[a]]
    exchanges = sum(matrix.exchangeable(a, b) for a, b in itertools.combinations(axes, 2))
    if any(matrix.parity):  # one sector of a square has no repeats, and one of a cube has pairs
        return 4 if exchanges > 1 and count > 2 else 2
    return 2 if count <= 2 or not exchanges else 4 if exchanges == 1 or count < 12 else 8


def _tactics(matrix: Matrix, goal: Goal) -> Tactics:
    count, tol, open_ended, _ = goal
    # The spectrum is guessed from the largest stationary part.
    part = max(stationary_parts(matrix), key=lambda part: part.trace, default=None)
    guide = part.inner if part else matrix
    symmetric = not matrix.removed and (part is None or part.scale is None)
    repeats = _block_for_repeats(guide, count) if symmetric and isinstance(guide, Toeplitz) else 0
    block = max(block_size(count), repeats, matrix.least_block)
    small = count < _LEAST_PAIRS or count * matrix.size < _LEAST_ENTRIES
    if small or tol < _TIGHTEST_TOL or not isinstance(guide, Toeplitz | MeshMatrix):
        return Tactics(block)
    # n data lower λ_k at most to λ_(k+n). Spread over the domain, they bring λ₁ down to about λ_(n/10).
    first, last = guess_range(guide, matrix.removed // 10, count + matrix.removed)
    if last * min(tol, 1e-9) < _SPARE_ROUND_OFF * EPS * first:
        return Tactics(block)
    # The filter takes a second product, which may cost too much. On a mesh it always does.
    if isinstance(guide, MeshMatrix) or 4 * rates.FLOP * count * matrix.size <= matrix.seconds:
        # Data flatten the top of the spectrum, so its pairs need a longer basis.
        return Tactics(block, partial=True, spare=min(count, matrix.removed // 2))
    # The shift must lie below the last eigenvalue. A scattered mask can lower that by its share of the box.
    shift = min(0.7, guide.size / guide.mask.size) * last
    if part:
        shift = part.unit * shift + part.nugget if part.scale is None else 0.0
    return Tactics(block, shift=0.0 if open_ended else shift, partial=True)


def plan(matrix: Matrix, goal: Goal) -> Route:
    """Block Lanczos, which falls back to its plain form, and from that to the dense solver."""
    tactics = _tactics(matrix, goal)
    count = goal.pairs
    size = matrix.size

    def start(context: Context) -> Eigenpairs:
        with context.tally.timing("set-up"):
            operator = matrix.operator(context.team)

        def plain() -> Eigenpairs:
            lanczos = BlockLanczos(operator, Tactics(tactics.block), context)
            return Fallback(lanczos, lambda: Dense(matrix, context))

        return Fallback(BlockLanczos(operator, tactics, context), plain) if tactics.partial else plain()

    rows = basis_rows(count, tactics.block, size, tactics.shift is not None, tactics.spare, likely=True)
    per_vector = (
        matrix.seconds + 2 * rates.FLOP * size * (count + 20 + 2 * tactics.spare) + rates.LANCZOS_STEP
    )
    return Route(
        "block",
        start,
        memory=8 * size * rows,
        seconds=(_PRODUCTS_PER_PAIR * count + _FIRST_PRODUCTS) * per_vector,
    )
