"""Compiled products with a list of small matrices, for four vectors at a time.

The vectors are the columns of an array of shape (slots, 4), so that one instruction serves all four. A row of
`blocks` holds the slot of a matrix's first row, the slot of its first column, and where it starts in
`entries`. A matrix is stored there as strips of four rows. Each strip has its width and then its entries,
column by column, and a width of 0 ends the matrix. So a strip need not hold the zeros at its end.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import models, register_model

from hpc_kle.runtime.jit import compiled, helper

intrinsic: Any = extending.intrinsic  # Its type annotations list a first argument that callers do not pass.

# Numba vectorises only long loops, and these are short. So four floats are made a type of their own, which
# LLVM maps to whatever vector registers the processor has.
_VECTOR = ir.VectorType(ir.DoubleType(), 4)


class _Four(types.Type):
    """Numba's name for a vector of four floats."""


_FOUR = _Four("four floats")
register_model(_Four)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """A pointer to item `arguments[1]` of the array `arguments[0]`, whose items are read as of this kind."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, kind.as_pointer()), [arguments[1]])


@intrinsic
def _load(_: Any, vectors: Any, slot: Any) -> Any:
    """vectors[slot]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=8)

    return _FOUR(vectors, types.int64), generate


@intrinsic
def _store(_: Any, vectors: Any, slot: Any, four: Any) -> Any:
    """vectors[slot] = four"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _VECTOR), align=8)

    return types.void(vectors, types.int64, four), generate


@intrinsic
def _repeat(_: Any, entries: Any, place: Any) -> Any:
    """Four copies of entries[place]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments, ir.DoubleType()))
        four = _VECTOR(ir.Undefined)
        for lane in range(4):
            four = builder.insert_element(four, value, ir.IntType(32)(lane))
        return four

    return _FOUR(entries, types.int64), generate


@intrinsic
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64"), arguments)

    return _FOUR(a, b, c), generate


@helper
def _load_strip(vectors: np.ndarray, slot: int) -> Any:
    return _load(vectors, slot), _load(vectors, slot + 1), _load(vectors, slot + 2), _load(vectors, slot + 3)


@helper
def _store_strip(vectors: np.ndarray, slot: int, strip: Any) -> None:
    _store(vectors, slot, strip[0])
    _store(vectors, slot + 1, strip[1])
    _store(vectors, slot + 2, strip[2])
    _store(vectors, slot + 3, strip[3])


@helper
def _column(entries: np.ndarray, at: int) -> Any:
    return _repeat(entries, at), _repeat(entries, at + 1), _repeat(entries, at + 2), _repeat(entries, at + 3)


@helper
def _add_multiple(column: Any, x: Any, sums: Any) -> Any:
    a, b, c, d = column
    return _fma(a, x, sums[0]), _fma(b, x, sums[1]), _fma(c, x, sums[2]), _fma(d, x, sums[3])


@helper
def _add_inner(column: Any, strip: Any, total: Any) -> Any:
    a, b, c, d = column
    return _fma(d, strip[3], _fma(c, strip[2], _fma(b, strip[1], _fma(a, strip[0], total))))


@compiled("void(i8[:, ::1], f8[::1], f8[:, ::1])")
def upward(blocks: np.ndarray, entries: np.ndarray, x: np.ndarray) -> None:
    """x[rows] += A x[columns], for each block A."""
    for block in range(len(blocks)):
        row = blocks[block, 0]
        first = blocks[block, 1]
        at = blocks[block, 2]
        while entries[at]:
            width = int(entries[at])
            sums = _load_strip(x, row)
            for j in range(width):
                sums = _add_multiple(_column(entries, at + 1 + 4 * j), _load(x, first + j), sums)
            _store_strip(x, row, sums)
            row = row + 4
            at = at + 1 + 4 * width


@compiled("void(i8[:, ::1], f8[::1], f8[:, ::1])")
def downward(blocks: np.ndarray, entries: np.ndarray, y: np.ndarray) -> None:
    """y[columns] += A' y[rows], for each block A."""
    for block in range(len(blocks)):
        row = blocks[block, 0]
        first = blocks[block, 1]
        at = blocks[block, 2]
        while entries[at]:
            width = int(entries[at])
            strip = _load_strip(y, row)
            for j in range(width):
                _store(y, first + j, _add_inner(_column(entries, at + 1 + 4 * j), strip, _load(y, first + j)))
            row = row + 4
            at = at + 1 + 4 * width


@compiled("void(i8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1])")
def across(blocks: np.ndarray, entries: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y[rows] += A x[columns] and y[columns] += A' x[rows], for each block A. The two ranges may overlap."""
    zeros = np.zeros((4, 4))
    one = _repeat(np.ones(1), 0)
    for block in range(len(blocks)):
        row = blocks[block, 0]
        first = blocks[block, 1]
        at = blocks[block, 2]
        while entries[at]:
            width = int(entries[at])
            strip = _load_strip(x, row)
            sums = _load_strip(zeros, 0)
            for j in range(width):
                column = _column(entries, at + 1 + 4 * j)
                sums = _add_multiple(column, _load(x, first + j), sums)
                _store(y, first + j, _add_inner(column, strip, _load(y, first + j)))
            _store_strip(y, row, _add_multiple(sums, one, _load_strip(y, row)))
            row = row + 4
            at = at + 1 + 4 * width


@compiled("void(i4[::1], i1[::1], f8[::1], f8[::1], i8, f8[:, ::1], f8[:, ::1])")
def sweep(
    slots: np.ndarray,
    sides: np.ndarray,
    factors: np.ndarray,
    decays: np.ndarray,
    opposite: int,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """For `running_sums`: add to each cell the opposite side's decaying sums, before and after it."""
    sums = np.zeros((4, 4))
    zeros = _load_strip(sums, 0)
    for backward in range(2):
        for step in range(len(slots)):
            k = len(slots) - 1 - step if backward else step
            _store_strip(sums, 0, _add_multiple(_load_strip(sums, 0), _repeat(decays, k + backward), zeros))
            slot = slots[k]
            side = sides[k]
            factor = _repeat(factors, k)
            _store(y, slot, _fma(factor, _load(sums, side ^ opposite), _load(y, slot)))
            _store(sums, side, _fma(factor, _load(x, slot), _load(sums, side)))


@compiled("void(f8[:, ::1], i8[::1], f8[:, ::1], i8, i8)")
def to_slots(vectors: np.ndarray, slots: np.ndarray, x: np.ndarray, start: int, stop: int) -> None:
    """x[slots] = vectors', for the cells from `start` to `stop`. Spare lanes repeat the last vector."""
    last = len(vectors) - 1
    for cell in range(start, stop):
        for lane in range(4):
            x[slots[cell], lane] = vectors[min(lane, last), cell]


@compiled("void(f8[:, ::1], i8[::1], f8[:, ::1], i8, i8)")
def from_slots(out: np.ndarray, slots: np.ndarray, y: np.ndarray, start: int, stop: int) -> None:
    """out = y[slots]', for the cells from `start` to `stop`."""
    for cell in range(start, stop):
        for lane in range(len(out)):
            out[lane, cell] = y[slots[cell], lane]


@compiled("void(i8[:, ::1], i8[:, ::1], f8[::1], f8[::1])")
def list_lags(blocks: np.ndarray, shapes: np.ndarray, coordinates: np.ndarray, out: np.ndarray) -> None:
    """The displacements along one axis between the cells of full blocks: block by block, and row by row."""
    done = 0
    for block in range(len(blocks)):
        columns = coordinates[blocks[block, 1] : blocks[block, 1] + shapes[block, 1]]
        for i in range(shapes[block, 0]):
            here = coordinates[blocks[block, 0] + i]
            lags = out[done:]
            for j in range(len(columns)):
                lags[j] = here - columns[j]
            done += len(columns)


@compiled("void(i8[:, ::1], i8[:, ::1], f8[::1], f8[::1])")
def store_values(blocks: np.ndarray, shapes: np.ndarray, values: np.ndarray, entries: np.ndarray) -> None:
    """Store full blocks, from values in the order of `list_lags`. `across` counts the diagonal ones twice."""
    done = 0
    for block in range(len(blocks)):
        width = shapes[block, 1]
        share = 0.5 if blocks[block, 0] == blocks[block, 1] else 1.0
        for i in range(shapes[block, 0]):
            at = blocks[block, 2] + i // 4 * (1 + 4 * width)
            entries[at] = width
            source = values[done:]
            target = entries[at + 1 + i % 4 :]
            for j in range(width):
                target[4 * j] = share * source[j]
            done += width


@compiled("void(i8[:, ::1], i8[::1], f8[:, ::1], f8[::1], f8[:, ::1], i8[:, ::1], f8[::1])")
def store_polynomials(
    blocks: np.ndarray,
    widths: np.ndarray,
    places: np.ndarray,
    boxes: np.ndarray,
    recurrences: np.ndarray,
    degrees: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Store blocks whose rows are a box's polynomials of these `degrees`, and whose columns are its cells.

    `places` run from 0 to 1 across the whole tree, which has this many `boxes` along each axis.
    """
    ndim, terms = recurrences.shape
    values = np.ones((ndim, terms + 1))
    for block in range(len(blocks)):
        first = blocks[block, 1]
        start = blocks[block, 2]
        width = widths[block]
        for j in range(width):
            for axis in range(ndim):
                t = 2 * (places[axis, first + j] * boxes[axis] % 1.0) - 1
                before = 0.0
                for k in range(terms):
                    values[axis, k + 1] = (t * values[axis, k] - before) / recurrences[axis, k]
                    before = recurrences[axis, k] * values[axis, k]
            for i in range(len(degrees)):
                at = start + i // 4 * (1 + 4 * width)
                value = 1.0
                for axis in range(ndim):
                    value *= values[axis, degrees[i, axis]]
                entries[at] = width
                entries[at + 1 + 4 * j + i % 4] = value


@compiled("void(f8[:, ::1], i8[::1], i8[::1], i8[::1])")
def interleave(places: np.ndarray, axes: np.ndarray, halvings: np.ndarray, keys: np.ndarray) -> None:
    """Append a bit to each key for each level: the side of the cell when that level's axis is halved."""
    for start in range(0, len(keys), 1024):
        some = keys[start : start + 1024]
        for level in range(len(axes)):
            along = places[axes[level], start:]
            boxes = float(1 << halvings[level])
            for i in range(len(some)):
                some[i] = 2 * some[i] + (int(along[i] * boxes) & 1)
