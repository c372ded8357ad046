"""The coordinates in which a kernel falls off about equally fast in every direction."""

from contextlib import suppress
from itertools import product

import numpy as np

from hpc_kle.errors import items
from hpc_kle.kernels.base import Kernel, Product
from hpc_kle.kernels.scaled import Scaled, principal_axes

_FLAT = 1e-12  # a relative change along some direction that counts as none


def metric(term: Kernel, extent: np.ndarray) -> np.ndarray:
    """The matrix A (d, d) for which |A h| is the displacement h in correlation lengths.

    A row is 0 where a length is infinite. A user's kernel is probed, on a box with the sides `extent`. If its
    contours are ellipses, it is a function of |A h| alone. If not, A describes an ellipse that fits one.
    """
    ndim = len(extent)
    if isinstance(stored := getattr(term, "stored_metric", None), np.ndarray):
        return stored
    if isinstance(term, Scaled) and type(term).evaluate is Scaled.evaluate:
        axes = principal_axes(items(term.angle), ndim).T if term.rotated else np.eye(ndim)
        return np.where(np.abs(axes) < 1e-15, 0.0, axes) / np.broadcast_to(term.length, ndim)[:, None]
    if isinstance(term, Product):  # the squares of the factors' distances are added
        rows = np.vstack([metric(factor, extent) for factor in term.factors])
        sizes = np.where(rows.any(axis=0), np.linalg.norm(rows, axis=0), 1.0)
        return _triangular_root((rows / sizes).T @ (rows / sizes)) * sizes
    sides = np.where(extent > 0, extent, extent.max() or 1.0)
    for boxes in (2.0**20, 1.0):
        with suppress(Exception), np.errstate(all="ignore"):  # the kernel need not be defined beyond the box
            return _fitted(term, sides, boxes)
    return np.diag(1 / sides)


def _fitted(term: Kernel, sides: np.ndarray, boxes: float) -> np.ndarray:
    """Fit an ellipse to one contour of the kernel, which is sought up to so many boxes away."""
    ndim = len(sides)
    # A jump at 0 is a nugget inside the function, and says nothing of its lengths.
    top = float(term.evaluate(list(sides[:, None] * 2.0**-60))[0])
    trials = boxes * 2.0 ** np.arange(-60, 0.1, 0.25)
    drops = top - term.evaluate([np.outer(x, trials) for x in np.diag(sides)]).min(axis=1)
    if not (varying := drops > _FLAT * top).any():
        return np.diag(1 / sides)
    level = top - min(top, drops[varying].min()) / 2
    along_axes = _crossings(term, np.diag(sides), level, boxes)
    units = sides * np.where(np.isfinite(along_axes), along_axes, 1.0)
    steps = np.array([step for step in product(range(-2, 3), repeat=ndim) if step > (0,) * ndim], float)
    rays = steps / np.linalg.norm(steps, axis=1)[:, None]
    radii = _crossings(term, rays * units, level, boxes * float((sides / units).min()))
    products = (rays[:, :, None] * rays[:, None, :]).reshape(len(rays), -1)
    form = np.linalg.lstsq(products, radii**-2.0, rcond=1e-10)[0].reshape(ndim, ndim)
    values, vectors = np.linalg.eigh(form)
    return _triangular_root((vectors * np.abs(values)) @ vectors.T) * varying / units


def _crossings(term: Kernel, rays: np.ndarray, level: float, most: float) -> np.ndarray:
    """The multiple of each ray at which the kernel first falls to `level`. It is infinite beyond `most`."""
    trials = most * 2.0 ** np.arange(-80, 0.1, 0.25)
    below = term.evaluate([np.outer(x, trials) for x in rays.T]) <= level
    high = trials[below.argmax(axis=1)]
    low = high * 2**-0.25
    for _ in range(52):
        middle = (low + high) / 2
        fallen = term.evaluate(list(rays.T * middle)) <= level
        low = np.where(fallen, low, middle)
        high = np.where(fallen, middle, high)
    return np.where(below.any(axis=1), high, np.inf)


def _triangular_root(form: np.ndarray) -> np.ndarray:
    """R with R'R = form, by Cholesky's method. Unlike eigenvectors, it is unique for a circle too."""
    root = np.zeros_like(form)
    left = form.copy()
    least = _FLAT * form.diagonal().max()
    for axis in range(len(form)):
        if left[axis, axis] > least:
            root[axis, axis:] = left[axis, axis:] / np.sqrt(left[axis, axis])
            left -= np.outer(root[axis], root[axis])
    return root
