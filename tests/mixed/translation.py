"""A case in the package's terms, through its public interface alone."""

import operator
import pickle
from functools import reduce

import numpy as np

import hpc_kle as hk
from tests.mixed.oracle import Combined

_OWN_ARGUMENTS = {"Matern": "nu", "PoweredExponential": "power", "RationalQuadratic": "alpha"}


def _domain(cells):
    if cells.is_grid:
        place = {"spacing": cells.spacing, "origin": cells.origin, "rotation": cells.rotation}
        return hk.Grid(cells.mask.shape, mask=cells.mask, **place)
    return hk.Mesh(cells.centres, cells.volumes, cells.mask)


def _kernel(kernel):
    if isinstance(kernel, Combined):
        joined = reduce(
            operator.add if kernel.operation == "sum" else operator.mul, map(_kernel, kernel.terms)
        )
        return kernel.factor * joined
    if kernel.custom:
        return hk.Custom(kernel, nugget=kernel.nugget)
    options = {"variance": kernel.variance, "nugget": kernel.nugget}
    if kernel.argument is not None:
        options[_OWN_ARGUMENTS[kernel.family]] = kernel.argument
    if kernel.angles:
        options["angle"] = kernel.angles if len(kernel.angles) > 1 else kernel.angles[0]
    if kernel.azimuth is not None:
        options["azimuth"] = kernel.azimuth
    if kernel.dip:
        options["dip"] = kernel.dip
    return getattr(hk, kernel.family)(
        kernel.lengths if len(set(kernel.lengths)) > 1 else kernel.lengths[0], **options
    )


def _on_cells(case, values):
    """The values in a field's shape. Inactive cells may hold anything."""
    array = np.full(case.cells.mask.shape, np.nan if values.dtype.kind == "f" else -1)
    array[case.cells.mask] = values
    return array


def solve(case, data=None):
    """The case's expansion, with its own data or with these."""
    options = dict(case.request)
    kernel = _kernel(next(iter(case.kernels.values())))
    if "zones with own kernels" in case.features:
        kernel = {label: _kernel(each) for label, each in case.kernels.items()}
    if "zones" in case.features:
        options["zones"] = _on_cells(case, case.zones)
    if case.scale is not None:
        options["scale"] = _on_cells(case, case.scale)
    if len(case.data.cells):
        options["data"] = data or hk.Data(
            case.data_points, case.marginal.to_field(case.data.values), case.data.errors
        )
    trend = [term if isinstance(term, str) else _on_cells(case, term) for term in case.trend]
    if len(trend) == 1 and isinstance(trend[0], str) and trend[0] == "constant":
        options["kriging"] = "ordinary"
    elif trend:
        options["trend"] = trend
    return hk.solve(_domain(case.cells), kernel, **options)


def field_options(case):
    """The arguments of `field` and `sample` that make a Gaussian field the user's."""
    marginal = case.marginal
    return {
        "mean": _on_cells(case, case.mean) if np.ndim(case.mean) else case.mean,
        "log": marginal.log,
        "transform": marginal.distribution if marginal.sample is None else hk.NormalScore(marginal.sample),
    }


def passed_on(case, kle, folder):
    """The expansion after its passage through a file or a pickle, if the case has one."""
    if case.passage == "pickle":
        return pickle.loads(pickle.dumps(kle))
    if case.passage:
        kle.save(folder / "expansion.h5", compact=case.passage == "compact file")
        return hk.load(folder / "expansion.h5")
    return kle
