"""The compiled FFT product, for any number of axes. `product` plans it and owns its buffers.

The last axis is transformed first, a tile of lines at a time, into `spectrum[frequency, line]`. Each
frequency is then a Toeplitz product of its own over the remaining ("inner") axes. Those are done a few at
a time and padded one axis at a time, so the padded box never exists and no line of zeros is transformed.

All buffers are flat arrays of floats. `width` is 2 where they hold complex numbers, and 1 where every
axis is mirrored and they hold real ones.
"""

import numpy as np
from rocket_fft import c2c, c2r, dct, dst, r2c

from hpc_kle.runtime.jit import compiled, helper

# An axis's transform. The mirrored ones are of type 1 about a cell's centre, and of type 2 about a face.
FOURIER, COSINE_1, COSINE_2, SINE_1, SINE_2 = range(5)
# The columns of the `axes` table, which has a row for each inner axis and then one for the last axis:
# its transform, cells and padded length, the floats in one step along it, and where its buffer starts.
KIND, CELLS, PADDED, STEP, START = range(5)

# The stages of a product are bits, so that they can be combined.
SCATTER = 1
CONVOLVE = 2
GATHER = 4
ALL_STAGES = SCATTER | CONVOLVE | GATHER


@compiled("void(c16[:, :, ::1], b1, i8, i8, c16[:, :, ::1])")
def axis_spectrum(table: np.ndarray, signed: bool, length: int, first: int, out: np.ndarray) -> None:
    """Pad the kernel along the middle axis to `length`, transform it, and keep frequencies from `first`.

    A signed axis holds the displacements -reach..reach, and an even one only 0..reach.
    """
    before, stored, after = table.shape
    reach = stored // 2 if signed else stored - 1
    lines = before * after
    padded = np.empty((min(lines, 16), length), np.complex128)
    along = np.ones(1, np.int64)
    for start in range(0, lines, len(padded)):
        count = min(len(padded), lines - start)
        for row in range(count):
            i, k = divmod(start + row, after)
            for j in range(length):
                padded[row, j] = 0
            for lag in range(-reach, reach + 1):
                padded[row, lag] = table[i, reach + lag if signed else abs(lag), k]
        c2c(padded, padded, along, True, 1.0, 1)
        for row in range(count):
            i, k = divmod(start + row, after)
            for j in range(out.shape[1]):
                out[i, j, k] = padded[row, first + j]


@helper
def _mirrored(source: np.ndarray, target: np.ndarray, along: np.ndarray, kind: int, forward: bool) -> None:
    # Type 1 is its own inverse. Its orthogonal form weighs the cell on the mirror as the sector's basis does.
    on_centre = kind in (COSINE_1, SINE_1)
    variant = 1 if on_centre else 2 if forward else 3
    if kind <= COSINE_2:
        dct(source, target, along, variant, 1.0, on_centre, 1)
    else:
        dst(source, target, along, variant, 1.0, on_centre, 1)


@helper
def _inner_axis(
    own: np.ndarray, outer: np.ndarray, axes: np.ndarray, a: int, along: np.ndarray, forward: bool
) -> None:
    """Transform inner axis `a` between its own buffer and the unpadded part of the previous axis's."""
    cells, padded = (axes[a - 1, CELLS], axes[a - 1, PADDED]) if a else (1, 1)
    length = axes[a, PADDED]
    step = axes[a, STEP]
    count = len(own) // (cells * length * step)
    if axes[a, KIND] == FOURIER:
        z = own.view(np.complex128).reshape((count, cells, length, step // 2))[:, :cells]
        w = outer.view(np.complex128).reshape((count, padded, length, step // 2))[:, :cells]
        c2c(z if forward else w, w if forward else z, along, forward, 1.0, 1)
    else:
        x = own.reshape((count, cells, length, step))[:, :cells]
        y = outer.reshape((count, padded, length, step))[:, :cells]
        _mirrored(x if forward else y, y if forward else x, along, axes[a, KIND], forward)


@helper
def _buffer(work: np.ndarray, axes: np.ndarray, a: int, count: int) -> np.ndarray:
    """Inner axis a's buffer for `count` frequencies: unpadded before the axis, padded from it on."""
    for b in range(a):
        count *= axes[b, CELLS]
    return work[axes[a, START] : axes[a, START] + count * axes[a, PADDED] * axes[a, STEP]]


@helper
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@helper
def _clear(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = 0.0


@helper
def _weigh(values: np.ndarray, weights: np.ndarray) -> None:
    if len(values) == len(weights):
        for i in range(len(weights)):
            values[i] *= weights[i]
    else:
        for i in range(len(weights)):
            values[2 * i] *= weights[i]
            values[2 * i + 1] *= weights[i]


@helper
def _convolve(
    slabs: np.ndarray, used: int, weights: np.ndarray, axes: np.ndarray, work: np.ndarray, along: np.ndarray
) -> None:
    """Multiply each slab, of which `used` floats count, by its Toeplitz matrix over the inner axes."""
    last = len(axes) - 2
    count = len(slabs)
    line = axes[last, CELLS] * axes[last, STEP]
    padded_line = axes[last, PADDED] * axes[last, STEP]
    lines = used // line
    entry = _buffer(work, axes, last, count)
    for s in range(count):
        for i in range(lines):
            _copy(slabs[s, i * line : (i + 1) * line], entry[(s * lines + i) * padded_line :])
    for turn in range(-last - 1, last + 1):  # forward from the last inner axis to the first, and back
        forward = turn < 0
        a = -turn - 1 if forward else turn
        own = _buffer(work, axes, a, count)
        if forward:
            stride = axes[a, PADDED] * axes[a, STEP]
            for start in range(0, len(own), stride):
                _clear(own[start + axes[a, CELLS] * axes[a, STEP] : start + stride])
        elif a == 0:
            _weigh(own, weights)
        _inner_axis(own, _buffer(work, axes, max(a - 1, 0), count), axes, a, along, forward)
    for s in range(count):
        for i in range(lines):
            start = (s * lines + i) * padded_line
            _copy(entry[start : start + line], slabs[s, i * line :])


@helper
def _last_axis(
    tile: np.ndarray, spectrum: np.ndarray, first: int, kind: int, along: np.ndarray, forward: bool
) -> None:
    """Transform between a tile's lines and their columns of the spectrum."""
    count, length = tile.shape
    if kind == FOURIER:
        z = spectrum.view(np.complex128).reshape((length // 2 + 1, -1))[:, first : first + count].T
        if forward:
            r2c(tile, z, along[:1], True, 1.0, 1)
        else:
            c2r(z, tile, along[:1], False, 1.0, 1)
    else:
        x = tile[:, :length]
        y = spectrum.reshape((length, -1))[:, first : first + count].T
        _mirrored(x if forward else y, y if forward else x, along[:1], kind, forward)


@helper
def _scatter(vector: np.ndarray, slots: np.ndarray, tile: np.ndarray) -> None:
    for i in range(len(tile)):
        for j in range(slots.shape[1]):
            tile[i, j] = vector[np.uint32(slots[i, j])] if slots[i, j] >= 0 else 0.0
        _clear(tile[i, slots.shape[1] :])


@helper
def _gather(tile: np.ndarray, slots: np.ndarray, vector: np.ndarray) -> None:
    for i in range(len(tile)):
        for j in range(slots.shape[1]):
            if slots[i, j] >= 0:
                vector[np.uint32(slots[i, j])] = tile[i, j]


@compiled(
    "void(f8[:, ::1], f8[:, ::1], i4[:, ::1], f8[::1], i8[:, ::1], "
    "f8[::1], f8[:, ::1], f8[::1], i8, i8, i8, i8)"
)
def multiply(
    vectors: np.ndarray,
    out: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    axes: np.ndarray,
    spectrum: np.ndarray,
    tile: np.ndarray,
    work: np.ndarray,
    group: int,
    stages: int,
    part: int,
    parts: int,
) -> None:
    """out[i] = K vectors[i]. Or, for threads that share one vector, one part of one of the stages.

    `slots[line, cell]` is a cell's place in the vector, or -1. `weights` is Λ over the padded size, with
    the last axis's frequency first. `group` frequencies are convolved at a time.
    """
    kind = axes[-1, KIND]
    length = axes[-1, PADDED]
    width, frequencies = (2, length // 2 + 1) if kind == FOURIER else (1, length)
    slabs = spectrum.reshape((frequencies, -1))
    size = len(weights) // frequencies
    along = np.arange(1, 3)
    for row in range(len(vectors)):
        for stage in (SCATTER, CONVOLVE, GATHER):
            if not stages & stage:
                continue
            if stage != CONVOLVE:
                for first in range(part * len(tile), len(slots), parts * len(tile)):
                    lines = tile[: len(slots) - first]
                    if stage == SCATTER:
                        _scatter(vectors[row], slots[first:], lines)
                    _last_axis(lines, spectrum, first, kind, along, stage == SCATTER)
                    if stage == GATHER:
                        _gather(lines, slots[first:], out[row])
            elif len(axes) == 1:  # one axis: nothing is left but Λ, and nothing to share
                _weigh(spectrum, weights)
            else:
                for k in range(part * group, frequencies, parts * group):
                    some = weights[k * size : (k + group) * size]
                    _convolve(slabs[k : k + group], width * len(slots), some, axes, work, along[1:])
