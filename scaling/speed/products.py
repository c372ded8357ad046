"""One product against SciPy's and pyFFTW's."""

from functools import partial
from importlib.util import find_spec

import numpy as np

import hpc_kle as hk
from scaling.baseline import Product, padded_spectrum, scipy_product, timed
from scaling.sections import Rows


def _fftw_product(grid: hk.Grid, kernel: hk.Kernel) -> Product:
    """Measured plans on aligned buffers that are allocated once."""
    import pyfftw

    padded, spectrum = padded_spectrum(grid, kernel)
    source = pyfftw.empty_aligned(padded)
    result = pyfftw.empty_aligned(padded)
    waves = pyfftw.empty_aligned(spectrum.shape, complex)
    axes = range(grid.ndim)
    forward = pyfftw.FFTW(source, waves, axes, flags=["FFTW_MEASURE"])
    backward = pyfftw.FFTW(waves, result, axes, "FFTW_BACKWARD", flags=["FFTW_MEASURE"])
    source[:] = 0
    corner = tuple(slice(n) for n in grid.shape)
    spectrum /= source.size

    def product(vector: np.ndarray) -> np.ndarray:
        source[corner] = vector.reshape(grid.shape)
        forward.execute()
        np.multiply(waves, spectrum, out=waves)
        backward.execute()
        return result[corner].ravel()

    return product


def products(quick: bool) -> Rows:
    """Milliseconds for one product on a box: medians of 7 rounds in turn, of 5 in a row each."""
    kernel = hk.Exponential(0.1)
    for shape in [(16, 16)] if quick else [(256, 256), (1024, 1024), (64, 64, 64), (128, 128, 128)]:
        grid = hk.Grid(shape)
        vector = np.random.default_rng(0).normal(size=grid.n_active)
        ways = [hk.CovarianceOperator(grid, kernel).matvec, scipy_product(grid, kernel)]
        ways += [_fftw_product(grid, kernel)] if find_spec("pyfftw") else []
        for way in ways[1:]:
            np.testing.assert_allclose(way(vector), ways[0](vector), atol=1e-9)
        rounds = [[1e3 * timed(partial(way, vector), 5)[0] for way in ways] for _ in range(7)]
        ours, scipy, *fftw = np.median(rounds, axis=0)
        yield {
            "box": " x ".join(map(str, shape)),
            "ours": ours,
            "SciPy": scipy,
            "ratio": scipy / ours,
            "pyFFTW": fftw[0] if fftw else None,
            "ratio to pyFFTW": fftw[0] / ours if fftw else None,
        }
