import numpy as np

LENGTHS = (0.5, 0.2)


def covariance(lags):
    return np.exp(-np.sum(np.abs(lags) / LENGTHS, axis=-1))
