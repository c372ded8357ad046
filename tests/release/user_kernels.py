"""A user's own kernels. Recorded pickles name this module and its functions, so keep their names."""

import numpy as np


def radial(h):
    """A function of one distance."""
    return np.exp(-np.linalg.norm(h / np.array([0.3, 0.2, 0.25])[: h.shape[1]], axis=-1))


def crossed(h):
    """A 2-D kernel that is no function of one distance."""
    return 1 / ((1 + (h[:, 0] / 0.2) ** 2) * (1 + (h[:, 1] / 0.1) ** 2))


def bedded(h):
    """A function of the distance in plan and of the height."""
    return np.exp(-np.hypot(h[:, 0], h[:, 1]) / 0.3 - np.abs(h[:, 2]) / 0.2)


def damped_wave(h):
    """A smooth kernel that belongs to no built-in family."""
    return np.cos(0.3 * h[:, 0]) * np.exp(-(h**2).sum(axis=-1) / 12)


def long_wave(h):
    """Another such kernel, which is so long that its matrix has a low rank."""
    return np.cos(0.05 * h[:, 0]) * np.exp(-((h / (60, 25)) ** 2).sum(axis=-1))


def smooth(h):
    """A squared exponential, which is recognised by its values."""
    return np.exp(-((h / (8.5, 3.5)) ** 2).sum(axis=-1))
