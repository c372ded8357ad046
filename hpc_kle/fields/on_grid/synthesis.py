"""The compiled steps of a draw: an inverse FFT that gives only the box's cells, and Toeplitz square roots.

The box fills one corner of the embedding's period. After each axis is transformed, the cells outside the box
are dropped, so the later axes have fewer lines to transform.
"""

import math

import numpy as np
import scipy
from rocket_fft import c2c, c2r

from hpc_kle.runtime.jit import compiled

# These two sizes are tuned for speed.
_LINES = 32  # This many lines are transformed at a time, so that they stay in the cache.
_LANES = 64  # This many Toeplitz matrices are factored side by side.


@compiled("void(c16[:, :, ::1], f8[:, :, ::1], c16[:, :, ::1])")
def _complex_axis(spectrum: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Multiply by any `weights`, transform along the middle axis, and keep the first cells in `out`."""
    along = np.zeros(1, np.int64)
    length = spectrum.shape[1]
    tile = np.empty((length, _LINES + 1), np.complex128)  # an odd width keeps its rows apart in the cache
    for i in range(len(spectrum)):
        for first in range(0, spectrum.shape[2], _LINES):
            count = min(_LINES, spectrum.shape[2] - first)
            for j in range(length):
                source = spectrum[i, j, first : first + count]
                target = tile[j]
                if len(weights):
                    factors = weights[i, j, first : first + count]
                    for k in range(count):
                        target[k] = complex(source[k].real * factors[k], source[k].imag * factors[k])
                else:
                    for k in range(count):
                        target[k] = source[k]
            c2c(tile[:, :count], tile[:, :count], along, False, 1.0, 1)
            for j in range(out.shape[1]):
                source = tile[j]
                target = out[i, j, first : first + count]
                for k in range(count):
                    target[k] = source[k]


@compiled("void(c16[:, ::1], f8[:, ::1])")
def _real_axis(spectrum: np.ndarray, out: np.ndarray) -> None:
    """Transform along the last axis, which holds half of the frequencies, and keep the first cells."""
    along = np.ones(1, np.int64)
    tile = np.empty((min(_LINES, len(out)), 2 * spectrum.shape[1] - 2))
    for first in range(0, len(spectrum), _LINES):
        lines = spectrum[first : first + _LINES]
        c2r(lines, tile[: len(lines)], along, False, 1.0, 1)
        for k in range(len(lines)):
            for j in range(out.shape[1]):
                out[first + k, j] = tile[k, j]


def inverse(spectrum: np.ndarray, cells: list[int], weights: np.ndarray | None = None) -> np.ndarray:
    """Weigh the spectrum, transform its first len(cells) axes back, and keep cells[a] cells of axis a."""
    last = len(cells) - 1
    unweighted = np.empty((0, 0, 0))
    if weights is not None and not last:
        spectrum *= weights.reshape(spectrum.shape)
    # The first pass has the most lines, so it takes the axis whose entries are closest together in memory.
    for axis in reversed(range(last)):
        before = spectrum.shape[:axis]
        after = spectrum.shape[axis + 1 :]
        out = np.empty((math.prod(before), cells[axis], math.prod(after)), complex)
        shape = len(out), -1, out.shape[2]
        _complex_axis(spectrum.reshape(shape), unweighted if weights is None else weights.reshape(shape), out)
        spectrum = out.reshape(*before, -1, *after)
        weights = None
    lines = np.ascontiguousarray(np.moveaxis(spectrum, last, -1))
    field = np.empty((*lines.shape[:-1], cells[last]))
    _real_axis(lines.reshape(-1, lines.shape[-1]), field.reshape(-1, cells[last]))
    return np.moveaxis(field, -1, last)


def transposed(field: np.ndarray, periods: list[int]) -> np.ndarray:
    """The transpose of `inverse` without weights, with complex numbers seen as pairs of reals."""
    last = len(periods) - 1
    spectrum = scipy.fft.rfft(field, periods[last], axis=last)
    np.moveaxis(spectrum, last, 0)[1:-1] *= 2
    for axis in range(last):
        spectrum = scipy.fft.fft(spectrum, periods[axis], axis=axis)
    return np.ascontiguousarray(spectrum)


@compiled("void(c16[:, ::1], c16[:, ::1], b1)", reorder_sums=True)
def _schur(columns: np.ndarray, values: np.ndarray, transposed: bool) -> None:
    """Multiply each row of `values` by the Cholesky factor of the Toeplitz matrix with that first column.

    The Schur algorithm makes the factor's columns one after the other, so none is stored. This is its stable,
    mixed form (Bojanczyk, Brent, de Hoog and Sweet, SIAM J. Matrix Anal. Appl. 16, 1995). It works on many
    matrices side by side, with real and imaginary parts apart, so that the compiler can use vector units.
    """
    n = columns.shape[1]

    # u is the factor's present column, from the diagonal down, and v is the algorithm's second vector. The
    # endings r and i mark real and imaginary parts.
    ur = np.ones((n, _LANES))
    ui = np.zeros((n, _LANES))
    vr = np.zeros((n, _LANES))
    vi = np.zeros((n, _LANES))

    # x is the vector that is multiplied, and y is the product.
    xr = np.zeros((n, _LANES))
    xi = np.zeros((n, _LANES))
    yr = np.empty((n, _LANES))
    yi = np.empty((n, _LANES))

    # k is the reflection coefficient of the present step.
    kr = np.empty(_LANES)
    ki = np.empty(_LANES)
    cosine = np.empty(_LANES)
    secant = np.empty(_LANES)

    for first in range(0, len(columns), _LANES):
        count = min(_LANES, len(columns) - first)
        for f in range(count):
            unit = 1 / math.sqrt(columns[first + f, 0].real)
            for j in range(n):
                ur[j, f] = vr[j, f] = columns[first + f, j].real * unit
                ui[j, f] = vi[j, f] = columns[first + f, j].imag * unit
                xr[j, f] = values[first + f, j].real
                xi[j, f] = values[first + f, j].imag
        vr[0] = 0
        yr[:] = 0
        yi[:] = 0
        for m in range(n):
            for f in range(_LANES):
                kr[f] = vr[m, f] / ur[0, f]
                ki[f] = vi[m, f] / ur[0, f]
                cosine[f] = math.sqrt(1 - kr[f] ** 2 - ki[f] ** 2)  # NaN, if the matrix is indefinite
                secant[f] = 1 / cosine[f]
            for j in range(n - m):
                i = m + j
                for f in range(_LANES):
                    a = (ur[j, f] - kr[f] * vr[i, f] - ki[f] * vi[i, f]) * secant[f]
                    b = (ui[j, f] - kr[f] * vi[i, f] + ki[f] * vr[i, f]) * secant[f]
                    ur[j, f] = a
                    ui[j, f] = b
                    vr[i, f] = cosine[f] * vr[i, f] - kr[f] * a + ki[f] * b
                    vi[i, f] = cosine[f] * vi[i, f] - kr[f] * b - ki[f] * a
                if transposed:
                    for f in range(_LANES):
                        yr[m, f] += ur[j, f] * xr[i, f] + ui[j, f] * xi[i, f]
                        yi[m, f] += ur[j, f] * xi[i, f] - ui[j, f] * xr[i, f]
                else:
                    for f in range(_LANES):
                        yr[i, f] += ur[j, f] * xr[m, f] - ui[j, f] * xi[m, f]
                        yi[i, f] += ur[j, f] * xi[m, f] + ui[j, f] * xr[m, f]
        for f in range(count):
            for j in range(n):
                values[first + f, j] = complex(yr[j, f], yi[j, f])


def toeplitz_root(columns: np.ndarray, values: np.ndarray, *, transposed: bool) -> None:
    """Multiply `values` in place, along the last axis, by Cholesky factors or their conjugate transposes."""
    _schur(columns.reshape(-1, columns.shape[-1]), values.reshape(-1, columns.shape[-1]), transposed)
