"""Which route is fastest, and with what block and basis. Every route is exact: a poor choice costs only time.

`scaling/crossovers.py` measures these choices against the alternatives.
"""

import math
from collections.abc import Sequence

from hpc_kle.eigen.accuracy import EPS
from hpc_kle.eigen.spectrum import guess_spectrum
from hpc_kle.operator.problem import Problem

# Seconds on one core. Only their ratios steer a choice.
PER_PADDED_POINT = 4.5e-9  # of an FFT product
PER_FLOP = 4e-11  # of a product with a thin block


def block_size(count: int) -> int:
    """Wide blocks multiply efficiently, but each vector of the block lengthens the basis by about ten."""
    return 4 if count < 80 else 8 if count < 1000 else 16


def basis_rows(count: int, block: int, size: int) -> int:
    """The vectors that block Lanczos may hold: as a rule enough for no restart, and more if short."""
    usual = min(2 * count + 12 * block, 3 * count)
    return min(size, max(usual, count + 6 * block, min(3 * count + 24 * block, 2**22 // size)))


def kronecker_pays(size: int) -> bool:
    """Whether a separable kernel on a box is solved sooner axis by axis."""
    return size > 100


def mirror_pays(size: int, count: int) -> bool:
    """Whether the sectors' savings outweigh setting each one up."""
    return size > 150 and (size * count > 1e5 or size < 2000)


def dense_pays(size: int, count: int) -> bool:
    """Whether LAPACK on the whole matrix beats block Lanczos."""
    return size < 150 + 4 * count


def low_rank_pays(cells: Sequence[int], ranks: Sequence[int], size: int, count: int, padded: float) -> bool:
    """Whether the axes' factors beat FFTs of `padded` points and orthogonalising long vectors."""
    flops = 4 * sum(math.prod(cells[: a + 1]) * math.prod(ranks[a:]) for a in range(len(cells)))
    saved = PER_PADDED_POINT * padded + 4 * PER_FLOP * (count + 50) * (size - math.prod(ranks) / 2)
    return 2 * count < math.prod(ranks) < 2 * size and 1.3 * PER_FLOP * flops < saved


def squaring_pays(problem: Problem, count: int, tol: float) -> bool:
    """Whether Lanczos on K² saves more orthogonalisation than its products cost, with digits to spare."""
    if count < 40 or 2.5 * PER_FLOP * count * problem.size < PER_PADDED_POINT * problem.padded:
        return False
    guess = guess_spectrum(problem)
    return bool(guess[min(len(guess) - 1, count * len(guess) // problem.size)] * tol > 50 * EPS * guess[0])
