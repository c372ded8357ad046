"""Standard normal numbers, by Marsaglia and Tsang's ziggurat on NumPy's SFC64 generator.

See Marsaglia and Tsang, J. Stat. Softw. 5 (2000), no. 8. NumPy's own normal numbers take longer than all
the rest of a field, because each goes through a function pointer.
Users' tails depend on these numbers, so they must never change.
"""

import math

import numpy as np

from hpc_kle.runtime.jit import compiled, helper

_LAYERS = 1024
_EDGE = 4.038849846109505  # the edge of the base layer, at which the top layer closes


def _widths() -> np.ndarray:
    """The widths of layers of equal area that cover exp(-x²/2), from the base, with its tail, up to 0."""
    height = math.exp(-(_EDGE**2) / 2)
    area = _EDGE * height + math.sqrt(math.pi / 2) * math.erfc(_EDGE / math.sqrt(2))
    widths = [area / height, _EDGE]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


WIDTHS = _widths()


@helper
def _step(a: np.uint64, b: np.uint64, c: np.uint64, count: np.uint64) -> tuple:
    """SFC64's next output, and its next state."""
    bits = a + b + count
    turned = (c << np.uint64(24)) | (c >> np.uint64(40))
    return bits, b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), turned + bits, count + np.uint64(1)


@helper
def _uniform(bits: np.uint64) -> float:
    """A number in (0, 1]."""
    return (np.int64(bits >> np.uint64(11)) + 1) * 2.0**-53


@compiled("void(u8[::1], f8[::1], f8[::1])")
def _fill(state: np.ndarray, widths: np.ndarray, out: np.ndarray) -> None:
    a, b, c, count = state
    for i in range(len(out)):
        while True:
            # The low bits choose a layer, and the high ones a place across it, with its sign.
            bits, a, b, c, count = _step(a, b, c, count)
            layer = bits & np.uint64(_LAYERS - 1)
            x = (np.int64(bits) >> 11) * 2.0**-52 * widths[layer]
            above = widths[layer + np.uint64(1)]
            if abs(x) < above:  # the whole layer lies under the curve here
                break
            if layer:  # in the wedge, a random height decides
                bits, a, b, c, count = _step(a, b, c, count)
                low = math.exp(-(widths[layer] ** 2) / 2)
                high = math.exp(-(above**2) / 2)
                if low + _uniform(bits) * (high - low) < math.exp(-x * x / 2):
                    break
                continue
            while True:  # The base layer's tail is drawn by rejection from an exponential distribution.
                bits, a, b, c, count = _step(a, b, c, count)
                beyond = -math.log(_uniform(bits)) / _EDGE
                bits, a, b, c, count = _step(a, b, c, count)
                if -2 * math.log(_uniform(bits)) > beyond * beyond:
                    break
            x = math.copysign(_EDGE + beyond, x)
            break
        out[i] = x


def fill(seed: np.random.SeedSequence, out: np.ndarray) -> np.ndarray:
    """Fill `out` with the first numbers of a seed's stream, and return it."""
    _fill(np.random.SFC64(seed).state["state"]["state"], WIDTHS, out)
    return out
