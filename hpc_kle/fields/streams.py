"""The random numbers of each realisation. Users' fields depend on them, so they must never change."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_kle import runtime
from hpc_kle.errors import InputError, integer
from hpc_kle.fields import ziggurat

Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | np.random.BitGenerator | None
_TAIL = 0x7461696C  # This key sets the tails' streams apart from those of any seed's coefficients.
_CHAIN = 0x636861696E  # This one does so for the chains that draw values at codes, bounds and screens.


def root(seed: Seed) -> np.random.SeedSequence:
    """The sequence that all of a seed's streams come from. A generator is advanced, as in SciPy."""
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if isinstance(seed, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
        source = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        return np.random.SeedSequence(int.from_bytes(source.bytes(16), "little"))
    if seed is None:
        return np.random.SeedSequence()
    numbers = checked_seed(seed)
    return np.random.SeedSequence(numbers if isinstance(numbers, int) else _words(numbers))


def checked_seed(seed: Any) -> int | tuple[int, ...]:
    """A seed of one number or of several, or an InputError."""
    if not isinstance(seed, list | tuple) and getattr(seed, "ndim", 0) != 1:
        return integer("seed", seed, least=0)
    if not len(seed):
        raise InputError("seed is empty. Give a whole number, or several, such as (1, 2).")
    return tuple(integer("A number of the seed", each, least=0) for each in seed)


def _words(numbers: tuple[int, ...]) -> list[int]:
    """The 32-bit words of a seed of several numbers, which are those of no other seed.

    SeedSequence joins its numbers' words and pads them with zeros, so to it (1, 0) is 1, and (0, 1) is 2³².
    Here the counts of numbers and of words keep such seeds apart. The closing zeros set them apart from a
    large plain seed, whose last word is never 0, even with a realisation's number after it.
    """
    words = [len(numbers)]
    for each in numbers:
        own = [each >> shift & 0xFFFFFFFF for shift in range(0, each.bit_length(), 32)]
        words += [len(own), *own]
    return [*words, 0, 0, 0, 0, 0]


def realisations(n: int, start: int) -> range:
    """The numbers of `n` realisations from `start` on."""
    start = integer("start", start, least=0)
    return range(start, start + integer("The number of realisations", n, least=0))


def coefficients(seed: np.random.SeedSequence, index: int, count: int) -> np.ndarray:
    """The first `count` coefficients of one realisation."""
    return ziggurat.standard_normal(_child(seed, index), count)


def tail_noise(seed: np.random.SeedSequence, index: int, out: np.ndarray) -> np.ndarray:
    """Fill `out` with the standard normal numbers of one realisation's tail, and return it."""
    return runtime.normals.fill(_child(seed, index, _TAIL), out)


def chain_step(seed: np.random.SeedSequence, index: int, step: int) -> np.random.SeedSequence:
    """The seed of one step in a realisation's Markov chain."""
    return _child(seed, index, _CHAIN, step)


def _child(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))
