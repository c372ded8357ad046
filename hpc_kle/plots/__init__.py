"""Pictures of masks, modes, spectra and fields.

Each function returns a Matplotlib Figure: call its `savefig`. No display is needed, and neither pyplot nor
its backend is touched.
"""

from hpc_kle.plots.figures import fields, mask, modes, spectra, variance

__all__ = ["fields", "mask", "modes", "spectra", "variance"]
