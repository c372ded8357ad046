import numpy as np


def layered(lags):
    return np.exp(-np.linalg.norm(lags / (400.0, 300.0, 30.0), axis=-1))


def highest(kle, params):
    (field,) = kle.sample(1, params["seed"], tail=True)
    east = kle.grid.points()[..., 0].ravel()[np.nanargmax(field)]
    return {"highest": np.nanmax(field), "east": east, "row": field[0]}
