"""Exact stationary fields by circulant embedding, also where the kernel reaches beyond the box.

Plain circulant embedding wraps the kernel round a period that is longer than the box, and weighs white noise
by the root of its Fourier transform (Wood and Chan, J. Comput. Graph. Stat. 3, 1994; Dietrich and Newsam,
SIAM J. Sci. Comput. 18, 1997). That transform has negative values if the kernel has not died out within the
period. So each axis is treated in one of three ways:

- FOURIER: wrapped and transformed, as in the plain method.
- DENSE: not transformed. Each frequency of the other axes then has a matrix over this axis's cells, and its
  Cholesky factor weighs the noise. That suits thin axes, at any correlation length. It is the embedding of
  a field with several components (Chan and Wood, Stat. Comput. 9, 1999).
- SPLIT: the kernel is split into a rough and a smooth part along the axis, by a filter whose transform lies
  in [0, 1], so that both parts are covariances. The rough part is short-ranged, and is treated as FOURIER.
  The smooth part is treated as DENSE on a few nodes, and interpolated from them. This is our own method.

With s split axes the field is a sum of 2^s independent pieces. Whatever is negative in a piece is set to 0,
and counted in `error`, which bounds the covariance's error at any pair of cells.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, reduce
from typing import NamedTuple, Self

import numpy as np
import scipy

from hpc_kle.fields.on_grid import synthesis
from hpc_kle.fields.on_grid.pieces import PieceSum

FOURIER = "fourier"
DENSE = "dense"
SPLIT = "split"
# The filter's transform is Q(_ORDER, (k s)² / 2), where Q is the regularised upper incomplete gamma function
# and s is _WIDTH times the axis's length. A seed's fields depend on these values, so they must not change.
_ORDER = 5
_WIDTH = 0.25
NODES = 17  # The smooth part of a split axis is drawn on this many nodes.
_FILTER_REACH = 7.0  # The filter's weights are neglected beyond this many times s.

# The next three are shares of the variance.
NEGLIGIBLE = 1e-10  # Below this the kernel counts as having died out.
JITTER = 1e-9  # This is added to the diagonal, so that a singular matrix has a Cholesky factor.
_HOPELESS = 1e-3  # The set-up is abandoned once its error is above this.

_BATCH = 2**19  # This many entries are treated or factored at a time, which bounds the temporary arrays.


class Axis(NamedTuple):
    """How one axis of `cells` cells is treated.

    `period` is that of its Fourier transform, if it has one. Where the kernel, or its rough part, dies
    out along the axis, `support` is its last displacement, and the period need only be `cells + support`.
    """

    kind: str
    cells: int
    period: int = 0
    support: int = 0

    @property
    def reach(self) -> int:
        """The largest displacement, in cells, at which the kernel is needed."""
        margin = math.ceil(_FILTER_REACH * _WIDTH * self.cells) if self.kind == SPLIT else 0
        return self.cells - 1 if self.kind == DENSE else (self.support or self.period // 2) + margin

    @property
    def entries(self) -> int:
        """This axis's factor in the count of the numbers that an embedding holds."""
        return self.period + {FOURIER: 0, DENSE: self.cells**2, SPLIT: NODES**2}[self.kind]


def fast_length(least: int) -> int:
    """The smallest number from `least` on that has no prime factors but 2, 3 and 5.

    A seed's fields depend on it, so it is not left to SciPy, whose `next_fast_len` may change.
    """
    best = 1 << (least - 1).bit_length()
    fives = 1
    while fives < best:
        odd = fives
        while odd < best:
            best = min(best, odd << (-(-least // odd) - 1).bit_length())
            odd *= 3
        fives *= 5
    return best


def fast_period(least: float) -> int:
    """The shortest even period of at least this length whose FFT is fast."""
    return 2 * fast_length(math.ceil(least / 2))


class Table(NamedTuple):
    """A table that is read a few lines at a time, so that it need never exist as a whole.

    Its lines run along the first axis, and are numbered in C order over the others. `lines` gives those with
    some numbers, as rows. An axis along which the kernel is even holds only the displacements from 0 on. If
    the table is `halved`, so does its last axis in any case, and c(-h) = c(h) gives the rest.
    """

    shape: tuple[int, ...]
    lines: Callable[[np.ndarray], np.ndarray]
    halved: bool = False

    @classmethod
    def of(cls, array: np.ndarray, halved: bool = False) -> Self:
        """The table that this array holds."""
        flat = array.reshape(len(array), -1)
        return cls(array.shape, lambda numbers: flat.take(numbers, axis=1).T, halved)


class _Part(NamedTuple):
    """One axis of one piece. It is transformed if it has a `period`, and is otherwise dense on `nodes`.

    Where the nodes are not the cells themselves, `interpolation` leads from the nodes to the cells.
    """

    cells: int
    period: int = 0
    nodes: int = 0
    interpolation: np.ndarray | None = None

    @property
    def opposites(self) -> np.ndarray:
        """For each entry of a treated table along this axis, the entry of the opposite displacement."""
        if self.period:
            return -np.arange(self.period) % self.period
        if self.interpolation is None:
            return np.arange(2 * self.nodes - 1)[::-1]
        return np.arange(self.nodes**2).reshape(self.nodes, -1).T.ravel()


def _gain(frequencies: np.ndarray) -> np.ndarray:
    """The filter's transform, at frequencies in radians per length of the axis."""
    return scipy.special.gammaincc(_ORDER, (frequencies * _WIDTH) ** 2 / 2)


def _nodes() -> np.ndarray:
    """The nodes of a split axis of length 1.

    They are Chebyshev points, spread more evenly by the map of Kosloff and Tal-Ezer (J. Comput. Phys. 104,
    1993). A seed's fields depend on its parameter, 0.85.
    """
    return 0.5 + np.arcsin(0.85 * np.cos(np.pi * np.arange(NODES) / (NODES - 1))) / np.arcsin(0.85) / 2


@lru_cache(maxsize=3)
def _interpolation(cells: int) -> tuple[np.ndarray, float]:
    """The matrix (cells, NODES) that best interpolates the waves that pass the filter, and its error."""

    def waves(places: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        phases = np.outer(places - 0.5, frequencies)
        return np.hstack([np.cos(phases), np.sin(phases)]) * np.tile(_gain(frequencies), 2)

    fitted, tested = (np.linspace(0, 9 / _WIDTH, count) for count in (48, 500))
    inverse = np.linalg.pinv(waves(_nodes(), fitted), rcond=1e-15)
    places = (np.arange(cells) + 0.5) / cells
    matrix = np.vstack([waves(some, fitted) @ inverse for some in np.array_split(places, cells // 4096 + 1)])
    some = np.linspace(0, cells - 1, min(cells, 500)).astype(int)
    missed = matrix[some] @ waves(_nodes(), tested) - waves(places[some], tested)
    return matrix, 2 * float(np.hypot(*np.split(missed, 2, axis=1)).max())


def _wrapped(lines: np.ndarray, period: int) -> np.ndarray:
    """Lines of displacements -r..r, wrapped round an even period."""
    middle = lines.shape[-1] // 2
    half = period // 2
    wrapped = np.roll(lines[..., middle - half : middle + half], -half, axis=-1)
    wrapped[..., half] = (wrapped[..., half] + lines[..., middle + half]) / 2
    return wrapped


def _periodised(lines: np.ndarray, period: int) -> np.ndarray:
    """Lines that are 0 beyond their ends, wrapped round a period. Where the ends overlap, they add up."""
    middle = lines.shape[-1] // 2
    wrapped = np.zeros((*lines.shape[:-1], period))
    wrapped[..., : middle + 1] = lines[..., middle:]
    wrapped[..., period - middle :] += lines[..., :middle]
    return wrapped


def _parts(lines: np.ndarray, axis: Axis) -> Iterator[tuple[np.ndarray, _Part]]:
    """The one or two parts of the kernel along the last axis of `lines`.

    In each result that axis holds one period, the displacements within a dense axis, or all pairs of nodes.
    """
    middle = lines.shape[-1] // 2
    n = axis.cells
    if axis.kind == FOURIER:
        yield (_periodised if axis.support else _wrapped)(lines, axis.period), _Part(n, axis.period)
    elif axis.kind == DENSE:
        yield lines[..., middle - n + 1 : middle + n], _Part(n, nodes=n)
    else:
        length, gains, series = _filter(n, lines.shape[-1])
        spectrum = scipy.fft.rfft(lines, length)
        smooth = spectrum[..., : len(gains)] * gains
        spectrum[..., : len(gains)] = smooth
        spectrum[..., len(gains) :] = 0
        blurred = scipy.fft.irfft(spectrum, length)
        near = slice(middle - axis.support, middle + axis.support + 1)
        yield _periodised(lines[..., near] - blurred[..., near], axis.period), _Part(n, axis.period)
        pairs = np.concatenate([smooth.real, smooth.imag], -1) @ series
        yield pairs, _Part(n, nodes=NODES, interpolation=_interpolation(n)[0])


@lru_cache(maxsize=3)
def _filter(cells: int, lags: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The length of the FFT that filters lines of so many `lags`, the gains that are not 0, and a matrix.

    The smooth part is a short Fourier series, which gives it between the cells too. The matrix leads from its
    real and imaginary coefficients to its values for all pairs of nodes.
    """
    length = fast_length(lags)
    frequencies = 2 * np.pi * np.fft.rfftfreq(length)
    frequencies = frequencies[_gain(frequencies * cells) > 1e-17]
    places = lags // 2 + cells * np.subtract.outer(_nodes(), _nodes()).ravel()
    series = np.exp(1j * np.outer(frequencies, places)) * np.where(frequencies > 0, 2, 1)[:, None] / length
    return length, _gain(frequencies * cells), np.vstack([series.real, -series.imag])


def _opposites(parts: list[_Part]) -> np.ndarray:
    """For each entry of a flattened table over these axes, the entry of the opposite displacement."""
    places = np.zeros(1, int)
    for own in (part.opposites for part in parts):
        places = np.add.outer(places * len(own), own).ravel()
    return places


def _treated(table: Table, axis: Axis, done: list[_Part] | None) -> list[tuple[np.ndarray, _Part]]:
    """Apply `_parts` along the first axis, a few lines at a time, and move that axis to the end.

    At the last axis of a halved table, `done` has the parts of all the others. If the first of those is
    periodic, the results then hold only the first half of its period, since c(-h) = c(h) gives the rest.
    """
    shape = list(table.shape[1:])
    if done and done[0].period:
        shape[0] = done[0].period // 2 + 1
    count = math.prod(shape)
    opposites = _opposites(done or [])
    step = _BATCH // (2 * axis.reach + 1) + 1
    results = list[tuple[np.ndarray, _Part]]()
    for first in range(0, count, step):
        numbers = np.arange(first, min(first + step, count))
        lines = table.lines(numbers)
        if table.shape[0] == axis.reach + 1:
            whole = np.empty((len(numbers), 2 * axis.reach + 1))
            whole[:, : axis.reach] = (table.lines(opposites[numbers]) if done else lines)[:, :0:-1]
            whole[:, axis.reach :] = lines
            lines = whole
        found = list(_parts(lines, axis))
        results = results or [(np.empty((count, some.shape[1])), part) for some, part in found]
        for (result, _), (some, _) in zip(results, found, strict=True):
            result[first : first + step] = some
    return [(result.reshape(*shape, -1), part) for result, part in results]


def _spectrum(table: np.ndarray, parts: list[_Part], jitter: float) -> np.ndarray:
    """The transform of a piece's table along its periodic axes, which are moved ahead of the dense ones."""
    periodic = [axis for axis, part in enumerate(parts) if part.period]
    dense = [axis for axis, part in enumerate(parts) if not part.period]
    halved = len(table) < parts[0].period
    if halved and not dense:  # The spectrum is real, so half of the first axis is enough.
        table = scipy.fft.rfftn(table, axes=periodic[1:])
        return scipy.fft.irfft(np.conjugate(table, out=table), axis=0, norm="forward")
    if halved:
        others = table[-2:0:-1].reshape(-1, table[0].size).take(_opposites(parts[1:]), axis=1)
        table = np.concatenate([table, others.reshape(-1, *table.shape[1:])])
    table = table.transpose(periodic + dense)
    if not periodic:
        return table
    table = scipy.fft.rfftn(table, axes=range(len(periodic)))
    imaginary = max(table.imag.max(), -table.imag.min()) if dense else 0.0
    return table if imaginary > jitter / 1e3 else table.real


def _spectra(table: Table, axes: Sequence[Axis], jitter: float) -> Iterator[tuple[np.ndarray, list[_Part]]]:
    """Each piece's spectrum. A table is let go as soon as it has been used."""
    halved = table.halved
    waiting: list[tuple[Table, list[_Part]]] = [(table, [])]
    while waiting:
        table, parts = waiting.pop()
        last = len(parts) == len(axes) - 1
        results = _treated(table, axes[len(parts)], parts if last and halved else None)
        del table
        if not last:
            waiting += [(Table.of(result), [*parts, part]) for result, part in results[::-1]]
            results.clear()
        while results:
            whole = [*parts, results[0][1]]
            yield _spectrum(results.pop(0)[0], whole, jitter), whole


def _pairs(dense: list[_Part]) -> np.ndarray:
    """For each pair of points on these axes, the place of its covariance in a flattened table over them."""
    places = np.zeros((1, 1), int)
    for part in dense:
        n = part.nodes
        points = np.arange(part.nodes)
        own = points[:, None] - points + n - 1 if part.interpolation is None else points[:, None] * n + points
        places = (places[:, None, :, None] * (own.max() + 1) + own[:, None]).reshape(len(places) * n, -1)
    return places


def _roots(blocks: np.ndarray, shares: np.ndarray, jitter: float) -> np.ndarray:
    """Replace Hermitian matrices by their Cholesky factors, after raising what is negative in them.

    Without a jitter a matrix may have no Cholesky factor, so each is replaced by its Hermitian square root.

    Returns the covariance that this raising adds to the field, without the jitter. That is the sum of what
    was added to each matrix, weighted by its frequency's entry in `shares`. Those entries are for the last
    periodic axis, and repeat along the others.
    """
    if blocks.shape[1] == 1:
        raised = -np.minimum(blocks.real, 0).reshape(-1, len(shares)).sum(axis=0) @ shares
        np.sqrt(np.maximum(blocks.real, 0, out=blocks.real), out=blocks)
        return np.full((1, 1), raised)
    shares = np.tile(shares, len(blocks) // len(shares))
    raised = np.zeros((1, 1))
    step = _BATCH // blocks[0].size + 1
    diagonal = range(blocks.shape[1])
    for some in (slice(first, first + step) for first in range(0, len(blocks), step)):
        batch = blocks[some]
        if jitter:
            batch[:, diagonal, diagonal] += jitter
            with suppress(np.linalg.LinAlgError):
                batch[:] = np.linalg.cholesky(batch)
                continue
        values, vectors = np.linalg.eigh(batch)
        inverses = vectors.conj().swapaxes(1, 2)
        lifts = (vectors * np.maximum(jitter - values, 0)[:, None]) @ inverses
        if jitter:
            batch[:] = np.linalg.cholesky(batch + lifts)
        else:
            batch[:] = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ inverses
        raised = raised + np.tensordot(shares[some], lifts.real, 1)
        if raised.max() > _HOPELESS:
            break
    return raised


def _largest_variance(covariance: np.ndarray, parts: list[_Part], jitter: float) -> float:
    """The largest variance at any cell that comes from the jitter and this covariance of the nodes."""
    matrices = [np.eye(part.nodes) if part.interpolation is None else part.interpolation for part in parts]
    jitter = jitter * math.prod((m * m).sum(axis=1).max() for m in matrices) if parts else 0.0
    if covariance.size == 1:
        return float(covariance.item() + jitter)
    variances = covariance.reshape([part.nodes for part in parts] * 2)
    for left, (part, m) in zip(range(len(parts), 0, -1), zip(parts, matrices, strict=True), strict=True):
        if part.interpolation is None:
            variances = variances.diagonal(0, 0, left)
        else:  # the variance is smooth, so a few cells between each two nodes show its peak
            m = m[np.linspace(0, len(m) - 1, min(len(m), 8 * NODES)).astype(int)]
            variances = np.tensordot(variances, m[:, :, None] * m[:, None], ((0, left), (1, 2)))
    # The 5% is a margin for a peak between the cells that were looked at.
    return float(1.05 * variances.max() + jitter)


def spectrum_shares(periods: Sequence[int]) -> np.ndarray:
    """The share of the variance that each frequency of a real transform has, if the spectrum is 1."""
    if not periods:
        return np.ones(1)
    # A real transform holds half of the frequencies. Along its last axis, each one but the first and the last
    # also stands for its negative, and so has twice the share.
    shares = np.full((*periods[:-1], periods[-1] // 2 + 1), 2.0 / math.prod(periods))
    shares[..., [0, -1]] /= 2
    return shares


class _Piece:
    """A field that is periodic along some axes, and has a matrix over the others at each frequency."""

    def __init__(self, spectrum: np.ndarray, parts: list[_Part], jitter: float) -> None:
        self._periodic = [axis for axis, part in enumerate(parts) if part.period]
        self._dense = [axis for axis, part in enumerate(parts) if not part.period]
        self._parts = parts
        count = len(self._periodic)
        dense = [parts[axis] for axis in self._dense]
        self._frequencies = spectrum.shape[:count]
        flat = spectrum.reshape(math.prod(self._frequencies), -1)
        self._factors = flat.take(_pairs(dense), axis=1) if dense else np.ascontiguousarray(flat)[:, :, None]
        periods = [parts[axis].period for axis in self._periodic]
        shares = spectrum_shares(periods[-1:]) / math.prod(periods[:-1])
        raised = _roots(self._factors, shares, jitter)
        self.error = _largest_variance(raised, dense, jitter)

        # A frequency that also stands for its negative gets complex noise of variance 2, and the real
        # transform doubles its amplitude. Dividing its share by 4 makes up for that.
        shares[1:-1] /= 4
        lines = self._factors.reshape(-1, len(shares), self._factors[0].size)
        lines *= np.sqrt(shares)[:, None]
        self.draws = self._factors[:, 0].size * (2 if count else 1)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        """The field on the box, from `draws` standard normal numbers, which are overwritten."""
        count, size = self._factors.shape[:2]
        # `synthesis.inverse` applies these.
        weights = self._factors if size == 1 and self._periodic else None
        if weights is not None:
            values = noise.view(complex)
        elif np.iscomplexobj(self._factors):
            values = self._factors @ noise.view(complex).reshape(count, size, 1)
        else:
            values = self._factors @ noise.reshape(count, size, -1)
            values = values.view(complex) if self._periodic else values
        values = values.reshape(*self._frequencies, *(self._parts[axis].nodes for axis in self._dense))
        if self._periodic:
            values = synthesis.inverse(values, [self._parts[axis].cells for axis in self._periodic], weights)
        values = values.transpose(np.argsort(self._periodic + self._dense))
        for axis, part in enumerate(self._parts):
            if part.interpolation is not None:
                values = np.moveaxis(np.tensordot(part.interpolation, values, (1, axis)), 0, axis)
        return values

    def transposed(self, field: np.ndarray) -> np.ndarray:
        """The transpose of the map from noise to field."""
        for axis, part in enumerate(self._parts):
            if part.interpolation is not None:
                field = np.moveaxis(np.tensordot(part.interpolation, field, (0, axis)), 0, axis)
        values = field.transpose(self._periodic + self._dense)
        if self._periodic:
            values = synthesis.transposed(values, [self._parts[axis].period for axis in self._periodic])
        values = values.reshape(*self._factors.shape[:2], 1)
        factors = self._factors.swapaxes(1, 2)
        if np.iscomplexobj(factors):
            return (factors @ values.conj()).conj().view(float).ravel()
        if factors.shape[1] == 1 and self._periodic:
            return np.multiply(values, factors, out=values).view(float).ravel()
        return (factors @ values.view(float)).ravel()


class Embedding(PieceSum):
    """The embedding with these axes.

    `table` is the kernel divided by its variance, out to each axis's `reach`. The set-up stops once `error`
    is above `most_error`, and the embedding is then of no use. A `jitter` of 0 makes the set-up slower.
    """

    def __init__(
        self,
        table: Table,
        axes: Sequence[Axis],
        mask: np.ndarray,
        most_error: float,
        jitter: float = JITTER,
    ) -> None:
        self.error = NEGLIGIBLE + sum(_interpolation(axis.cells)[1] for axis in axes if axis.kind == SPLIT)
        pieces = []
        for spectrum, parts in _spectra(table, axes, jitter):
            pieces.append(_Piece(spectrum, parts, jitter))
            self.error += pieces[-1].error
            del spectrum
            if not self.error <= most_error:
                break
        super().__init__(pieces, mask, most_error)

    def _round_trip(self, field: np.ndarray) -> np.ndarray:
        # Going piece by piece saves a copy of all the noise, which is many times as large as the field.
        return reduce(np.add, (piece(piece.transposed(field)) for piece in self._pieces))
