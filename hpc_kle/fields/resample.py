"""Users' pickles may name the function `resample` in this module."""

from hpc_kle.resampling.resample import resample as resample
