"""Compiled matrix products between a block of a few long rows and a basis of many.

BLAS first copies both operands into its own layout, which for so thin a block costs as much as the
arithmetic. These read the basis once, in place, and keep twelve sums or weights in registers.
"""

import numpy as np

from hpc_kle.runtime.jit import compiled, helper

# With this many columns at a time, the block stays in cache and the basis is read in long runs.
_COLUMNS = 2048
# The types of arrays that are only read. An analysis is given its modes in arrays that cannot be written.
_MATRIX, _VALUES = (f"Array(f8, {ndim}, 'C', readonly=True)" for ndim in (2, 1))
_TABLE, _INDICES = (f"Array(i8, {ndim}, 'C', readonly=True)" for ndim in (2, 1))


@compiled(f"f8[:, :]({_MATRIX}, {_MATRIX}, i8, i8)", reorder_sums=True)
def inner(rows: np.ndarray, basis: np.ndarray, start: int, stop: int) -> np.ndarray:
    """rows[:, start:stop] @ basis[:, start:stop].T, in tiles of 4 by 3. An edge tile repeats the last row."""
    top = len(rows) - 1
    end = len(basis) - 1
    out = np.zeros((len(rows) + 3, len(basis) + 2))
    for low in range(start, stop, _COLUMNS):
        high = min(low + _COLUMNS, stop)
        for j in range(0, len(basis), 3):
            p, q, r = basis[j, low:high], basis[min(j + 1, end), low:high], basis[min(j + 2, end), low:high]
            for i in range(0, len(rows), 4):
                a, b = rows[i, low:high], rows[min(i + 1, top), low:high]
                c, d = rows[min(i + 2, top), low:high], rows[min(i + 3, top), low:high]
                ap = aq = ar = bp = bq = br = cp = cq = cr = dp = dq = dr = 0.0
                for x in range(len(p)):
                    ap, aq, ar = ap + a[x] * p[x], aq + a[x] * q[x], ar + a[x] * r[x]
                    bp, bq, br = bp + b[x] * p[x], bq + b[x] * q[x], br + b[x] * r[x]
                    cp, cq, cr = cp + c[x] * p[x], cq + c[x] * q[x], cr + c[x] * r[x]
                    dp, dq, dr = dp + d[x] * p[x], dq + d[x] * q[x], dr + d[x] * r[x]
                for place, total in enumerate((ap, aq, ar, bp, bq, br, cp, cq, cr, dp, dq, dr)):
                    out[i + place // 3, j + place % 3] += total
    return out[: len(rows), : len(basis)]


@compiled(f"void(f8[:, ::1], f8[:, :], {_MATRIX}, i8, i8)", reorder_sums=True)
def subtract(rows: np.ndarray, weights: np.ndarray, basis: np.ndarray, start: int, stop: int) -> None:
    """rows[:, start:stop] -= weights @ basis[:, start:stop], in tiles of 2 by 6, padded with zeros."""
    end = len(basis) - 1
    spare = np.zeros(_COLUMNS)
    w = np.zeros((len(rows) + 1, len(basis) + 5))
    for i in range(len(rows)):
        for j in range(len(basis)):
            w[i, j] = -weights[i, j]
    for low in range(start, stop, _COLUMNS):
        high = min(low + _COLUMNS, stop)
        for j in range(0, len(basis), 6):
            p, q, r = basis[j, low:high], basis[min(j + 1, end), low:high], basis[min(j + 2, end), low:high]
            s, t = basis[min(j + 3, end), low:high], basis[min(j + 4, end), low:high]
            u = basis[min(j + 5, end), low:high]
            for i in range(0, len(rows), 2):
                a, b = rows[i, low:high], rows[i + 1, low:high] if i + 1 < len(rows) else spare
                f, g = w[i, j:], w[i + 1, j:]
                ap, aq, ar, as_, at, au = f[0], f[1], f[2], f[3], f[4], f[5]
                bp, bq, br, bs, bt, bu = g[0], g[1], g[2], g[3], g[4], g[5]
                for x in range(len(p)):
                    a[x], b[x] = (
                        a[x] + ap * p[x] + aq * q[x] + ar * r[x] + as_ * s[x] + at * t[x] + au * u[x],
                        b[x] + bp * p[x] + bq * q[x] + br * r[x] + bs * s[x] + bt * t[x] + bu * u[x],
                    )


@helper
def _normalise(rows: np.ndarray, factor: np.ndarray, shortest: float) -> bool:
    """Cholesky QR in place, with factor = factor @ L. Does nothing if a direction is too short for it."""
    count = len(rows)
    lower = inner(rows, rows, 0, rows.shape[1])
    for i in range(count):
        least = max(shortest**2, 1e-10 * lower[i, i])
        for j in range(i + 1):
            for k in range(j):
                lower[i, j] -= lower[i, k] * lower[j, k]
            if j == i and not lower[i, i] > least:
                return False
            lower[i, j] = lower[i, j] / lower[j, j] if j < i else np.sqrt(lower[i, i])
    for i in range(count):
        row = rows[i]
        scale = 1 / lower[i, i]
        for j in range(i):
            earlier = rows[j]
            weight = lower[i, j]
            for x in range(len(row)):
                row[x] -= weight * earlier[x]
        for x in range(len(row)):
            row[x] *= scale
        for r in range(count):
            factor[r, i] *= lower[i, i]
            for j in range(i + 1, count):
                factor[r, i] += factor[r, j] * lower[j, i]
    return True


@compiled("b1(f8[:, ::1], f8[:, ::1], f8, f8[:, ::1])")
def try_orthonormalise(rows: np.ndarray, basis: np.ndarray, noise: float, factor: np.ndarray) -> bool:
    """Make `rows` orthonormal and orthogonal to `basis`, or stop at the first sign of a breakdown.

    Either way, factor @ rows stays what it was, up to components along the basis.
    """
    if not _normalise(rows, factor, noise):
        return False
    subtract(rows, inner(rows, basis, 0, rows.shape[1]), basis, 0, rows.shape[1])
    return _normalise(rows, factor, 0.7)


@helper
def _turn_odd(values: np.ndarray, odd: np.ndarray, sign: float) -> None:
    """Multiply the `odd` columns by sign · i. Each matrix has rows of real parts, then imaginary ones."""
    half = values.shape[1] // 2
    for k in range(len(values)):
        for row in range(half):
            real = values[k, row]
            imaginary = values[k, half + row]
            for j in range(len(odd)):
                a = real[j]
                b = imaginary[j]
                real[j] = -sign * b if odd[j] else a
                imaginary[j] = sign * a if odd[j] else b


@compiled("void(f8[:, :, ::1], b1[::1], f8)")
def turn_odd(values: np.ndarray, odd: np.ndarray, sign: float) -> None:
    """`_turn_odd` in double precision."""
    _turn_odd(values, odd, sign)


@compiled("void(f4[:, :, ::1], b1[::1], f4)")
def turn_odd_single(values: np.ndarray, odd: np.ndarray, sign: float) -> None:
    """`_turn_odd` in single precision."""
    _turn_odd(values, odd, sign)


@compiled(f"void(f8[::1], f8[::1], {_VALUES}, {_INDICES}, {_INDICES}, {_TABLE}, b1)", reorder_sums=True)
def block_products(
    long: np.ndarray,
    short: np.ndarray,
    values: np.ndarray,
    cells: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    forward: bool,
) -> None:
    """long += short Q if `forward`, and else short += Q long, for a matrix Q that is made of dense blocks.

    Block i has sizes[i, 0] rows and sizes[i, 1] columns. The other arrays list the blocks in turn.
    """
    row = cell = value = 0
    for block in range(len(sizes)):
        height = sizes[block, 0]
        width = sizes[block, 1]
        own = cells[cell : cell + width]
        line = np.zeros(width)
        for x in range(0 if forward else width):
            line[x] = long[own[x]]
        for i in rows[row : row + height]:
            entries = values[value : value + width]
            total = 0.0
            weight = short[i]
            if forward:
                for x in range(width):
                    line[x] += weight * entries[x]
            else:
                for x in range(width):
                    total += line[x] * entries[x]
                short[i] += total
            value += width
        for x in range(width if forward else 0):
            long[own[x]] += line[x]
        row = row + height
        cell = cell + width
