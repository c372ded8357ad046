"""The standard normal numbers of a realisation's coefficients.

To round-off, they are those of `Generator.standard_normal` in NumPy 2, which is Marsaglia and Tsang's
ziggurat with 256 layers (J. Stat. Softw. 5, 2000). NumPy promises to keep a generator's bits, but not the
method that turns them into normal numbers. A seed's fields depend on that method, so it is fixed here.
"""

import math

import numpy as np

_EDGE = 3.6541528853610088  # The base layer ends here, and the distribution's tail begins.
_AREA = 0.004928673233974652  # Every layer has this area.
_ROUND_OFF = 1e-13


def _widths() -> np.ndarray:
    """The width of each layer. The base layer comes first, and the others follow from the top down."""
    edges = [_EDGE]
    while len(edges) < 255:
        edges.append(math.sqrt(-2 * math.log(_AREA / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([_AREA / math.exp(-(_EDGE**2) / 2), *edges[::-1]])


_WIDTHS = _widths()
_INNER = np.array([_EDGE, 0.0, *_WIDTHS[1:-1]])  # Up to these widths, a layer lies wholly under the curve.


def standard_normal(seed: np.random.SeedSequence, count: int) -> np.ndarray:
    """The first `count` numbers of the seed's PCG64 stream.

    While NumPy's own agree with them, those are returned, so that even the last digits stay as they are.
    """
    length = count + count // 16 + 16
    while len(numbers := _from_bits(np.random.PCG64(seed).random_raw(length))) < count:
        length *= 2
    theirs = np.random.Generator(np.random.PCG64(seed)).standard_normal(count)
    return theirs if np.abs(theirs - numbers[:count]).max(initial=0) < _ROUND_OFF else numbers[:count]


def _from_bits(bits: np.ndarray) -> np.ndarray:
    """The numbers that these random words give. Nearly every word gives one, and a few need more words."""
    layers = (bits & np.uint64(255)).astype(np.intp)
    sizes = (bits >> np.uint64(9) & np.uint64(2**52 - 1)) * 2.0**-52 * _WIDTHS[layers]
    numbers = np.where(bits & np.uint64(256), -sizes, sizes)
    kept = sizes < _INNER[layers]
    unused = 0  # the first word that no earlier number has used

    def uniform(place: int) -> float:
        return (int(bits[place]) >> 11) * 2.0**-53

    for place in np.flatnonzero(~kept).tolist():
        if place < unused:
            continue
        layer = layers[place]
        unused = place + 1
        while not layer and not kept[place] and unused + 2 <= len(bits):
            # The base layer's tail is drawn by rejection from an exponential distribution.
            beyond = -math.log1p(-uniform(unused)) / _EDGE
            kept[place] = -2 * math.log1p(-uniform(unused + 1)) > beyond**2
            numbers[place] = -(_EDGE + beyond) if int(bits[place]) >> 17 & 1 else _EDGE + beyond
            unused += 2
        if layer and unused < len(bits):  # in the wedge, a random height decides
            high = math.exp(-(_INNER[layer] ** 2) / 2)
            low = math.exp(-(_WIDTHS[layer] ** 2) / 2)
            kept[place] = low + uniform(unused) * (high - low) < math.exp(-(sizes[place] ** 2) / 2)
            unused += 1
        elif not kept[place]:  # the words have run out
            kept[place:] = False
            break
        kept[place + 1 : unused] = False
    return numbers[kept]
