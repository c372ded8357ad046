"""Every kind of object that users of the third release can pickle, and the values that it must give."""

import json
import pickle
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import gstools
import numpy as np

import hpc_kle as hk
from tests.oracle import wells
from tests.release import models_3, user_kernels
from tests.release.record_2 import DRAW, blob

KERNELS = {
    "squared exponential": hk.SquaredExponential((0.3, 0.2), angle=20),
    "exponential": hk.Exponential((0.4, 0.2, 0.1), azimuth=30, dip=10, variance=2, nugget=0.1),
    "separable exponential": hk.SeparableExponential((0.3, np.inf)),
    "spherical": hk.Spherical(0.7),
    "matern": hk.Matern((0.3, 0.1), 2.5, azimuth=70),
    "powered exponential": hk.PoweredExponential(0.3, 1.4),
    "rational quadratic": hk.RationalQuadratic(0.3, 2.0),
    "sum": hk.Spherical(0.3, nugget=0.2) + hk.Matern(0.5),
    "product": 2 * hk.Exponential((0.3, np.inf)) * hk.Matern((np.inf, 0.2)),
    "custom": hk.Custom(user_kernels.crossed, nugget=0.1),
    "with a gstools model": hk.Spherical(0.3) + gstools.Exponential(dim=2, len_scale=0.4),
}


def scattered(count, ndim):
    """A mesh of uneven cells in the unit box. Its centres are a Kronecker sequence, and so need no seed."""
    centres = np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5])[:ndim]) % 1
    return hk.Mesh(centres, 1 + np.arange(count) % 3, np.arange(count) % 19 != 4)


def data_in(grid, count, error=0.0):
    """Positive data at the centres of some active cells."""
    points = grid.points()[grid.mask][np.arange(1, count + 1) ** 2 * 7 % grid.n_active]
    return hk.Data(points, np.round(2 + np.sin(np.arange(count) * 2.4), 2), error)


def _compact():
    grid = blob(44, 36)
    smooth = hk.Matern((0.5, 0.4), 3.5)
    zones = np.where(np.indices(grid.shape).sum(axis=0) < 41, 1, 4)
    # The release's compact modes are wrong on a mesh of unequal volumes, and wrong values must not be pinned.
    mesh = hk.Mesh(scattered(200, 2).centres)
    return {
        "coarse": (grid, smooth, {"tol": 1e-4}),
        "coarse with data": (grid, smooth, {"tol": 1e-4, "data": wells(grid, 5), "trend": "linear"}),
        "coarse in zones": (grid, smooth, {"tol": 1e-4, "zones": zones}),
        "coarse in zones with data": (
            grid,
            smooth,
            {
                "tol": 1e-4,
                "zones": zones,
                "scale": 1 + zones / 8,
                "data": wells(grid, 5),
                "trend": "constant",
            },
        ),
        "zones": (grid, {1: hk.Exponential(0.2), 4: smooth}, {"zones": zones, "solver": "block"}),
        "zones of a mesh": (
            mesh,
            hk.Exponential(0.3),
            {"zones": 1 + (mesh.centres[:, 0] > 0.4), "tol": 1e-10},
        ),
        "kronecker": (hk.Grid((33, 30)), hk.SquaredExponential((0.1, 0.17)), {}),
        "mirror": (hk.Grid((33, 33)), hk.Matern(0.2, 1.0), {"modes": 50}),
    }


# The grid, the kernel and further arguments of `solve`, for each form of compact modes.
COMPACT = _compact()


def solved_compactly(name):
    """The expansion of one of COMPACT. This is for recording alone.

    Only large cases get compact modes. So that the files can be small, this lowers the release's thresholds.
    """
    from hpc_kle import rates

    settings = {"modes._LEAST_COMPACT": 0}
    if name.startswith("coarse"):
        settings |= {"eigen.reductions.coarse._LEAST_SECONDS": 0.0, "eigen.reductions.coarse._GAIN": 0.0}
        for rate in ("TILE_READ", "TILE_FLOP", "TILE_POINT", "TILE_SET_UP"):
            settings[f"rates.{rate}"] = getattr(rates, rate) / 100
    grid, kernel, options = COMPACT[name]
    with ExitStack() as stack:
        for setting, value in settings.items():
            stack.enter_context(mock.patch(f"hpc_kle.{setting}", value))
        kle = hk.solve(grid, kernel, **{"modes": 4} | options)
    assert type(kle._modes).__name__ == "CompactModes", (name, kle.info.route)
    words = [word for word in ("coarse", "kronecker", "mirror") if word in name]
    assert all(word in kle.info.route for word in words), (name, kle.info.route)
    return kle


def _raised(function, *arguments):
    try:
        function(*arguments)
    except hk.InputError as error:
        return error
    raise AssertionError(f"{function} raised nothing.")


def _errors(report):
    from hpc_kle.batch.run.progress import Stopped
    from hpc_kle.formats.extras import MissingLibraryError
    from hpc_kle.formats.hdf5.container import DamagedFileError

    return {
        "input error": _raised(hk.Grid, -1),
        "damaged file error": DamagedFileError("kle.h5 is damaged."),
        "missing library error": MissingLibraryError("Reading model.nam needs the library flopy."),
        "convergence error": hk.ConvergenceError("The solver did not reach tol."),
        "warning": hk.KLEWarning("Two data share a cell."),
        "stopped run": Stopped(report),
    }


def objects(folder, report, copied_case):
    """What is pickled, by name. `folder` holds the recorded files, and `report` is that of their run."""
    found = {f"{name} kernel": kernel for name, kernel in KERNELS.items()}
    plain = {
        "grid": hk.Grid(
            (9, 7), spacing=(120, 130), origin=(10, -5), rotation=25, mask="l-shape", crs="local"
        ),
        "unrotated grid": hk.Grid((5, 4, 3), extent=(900, 800, 60)),
        "mesh": hk.Mesh(1000 * scattered(60, 2).centres, crs=models_3.CRS),
    }
    for name, grid in (
        plain | {name: models_3.read(folder / "source", name) for name in models_3.MODELS}
    ).items():
        found[f"cells of {name}"] = grid
        data = data_in(grid, 5, error=0.1)
        found[f"expansion on {name}"] = hk.solve(grid, hk.Exponential(400), 3, data=data, trend="constant")
    for name in COMPACT.keys() - {"coarse in zones"}:
        found[f"compact {name}"] = solved_compactly(name)
    for path in sorted((folder / "files").glob("*.h5")):
        if "coarse" not in path.stem or path.stem == "compact-coarse-in-zones":
            found[f"loaded {path.stem}"] = hk.load(path)
    for number, name in ((1, "custom.h5"), (2, "every-part.h5")):
        found[f"loaded from version {number}"] = hk.load(folder.with_name(f"version-{number}") / name)
    found["loaded without its true cells"] = hk.load(copied_case)
    grid = blob(14, 11)
    data = data_in(grid, 12)
    drift = np.sin(np.indices(grid.shape).sum(axis=0) / 4)
    kle = hk.solve(grid, KERNELS["custom"], 6, data=data, trend=["linear", drift], scale=1.5)
    store = hk.open_store(folder / "store")
    found |= {
        "expansion with a user's kernel": kle,
        "expansion with a gstools model": hk.solve(scattered(50, 2), KERNELS["with a gstools model"], 3),
        "truncated expansion": kle.truncate(2),
        "truncated compact expansion": found["compact kronecker"].truncate(2),
        "info": kle.info,
        "cross-validation": kle.cross_validate(log=10),
        "fit": hk.fit(data_in(grid, 30), hk.Exponential(0.3, nugget=0.1), grid, trend="linear"),
        "data": hk.Data([[3, 4], [17, 8]], [2.5, 0.3], [0.1, 0], rows=[4, 9], layer=[2, 1]),
        "data from a table": hk.read_data(folder / "source" / "wells.csv"),
        "normal score": hk.NormalScore([0, 0, 3.5, 41, 0.8], [1, 1, 2, 1, 3], bounds=(0, 100)),
        "operator on a grid": hk.CovarianceOperator(grid, KERNELS["sum"], threads=2),
        "operator on a mesh": hk.CovarianceOperator(scattered(60, 2), KERNELS["spherical"]),
        "store": store,
        "packed store": hk.open_store(folder / "packed.h5"),
        "case": store[3],
        "report": report,
        "bound method": partial(kle.sample, **DRAW),
    }
    return found | _errors(report)


def functions():
    """The public functions and classes, which a pickle names by their modules."""
    public = {name: getattr(hk, name) for name in hk.__all__}
    return public | {f"plots.{name}": getattr(hk.plots, name) for name in hk.plots.__all__}


def _few(array):
    """About 30 entries of an array."""
    return np.ravel(array)[:: np.size(array) // 30 + 1]


def _members(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def _within(owner, thing):
    return {f"{owner}.{key}": value for key, value in values(thing).items()}


def _kernel_values(kernel):
    ndim = 3 if np.size(getattr(kernel, "length", 1)) == 3 else 2
    return {"values": kernel(np.outer([0, 0.03, 0.2, 0.5], [1, -0.6, 0.3][:ndim])), "nugget": kernel.nugget}


def _cell_values(grid):
    found = _members(grid, "shape ndim n_active crs cell_volume") | {"mask": _few(grid.mask)}
    if isinstance(grid, hk.Grid):
        found |= _members(grid, "spacing origin extent rotation")
    else:
        found |= {"centres": _few(grid.centres), "volumes": _few(grid.volumes)}
    try:
        points = grid.points()
    except hk.InputError as error:
        return found | {"lacks its true cells": "true cells" in str(error)}
    found["points"] = _few(points)
    found["located"] = _few(grid.locate(points[grid.mask] + 1e-4))
    found["order"] = _few(grid.to_modflow(grid.unpack(np.arange(1.0, grid.n_active + 1))))
    return found


def _expansion_values(kle):
    found = _members(kle, "eigenvalues trace energy n_modes") | _within("grid", kle.grid)
    found |= _within("info", kle.info) | ({} if kle.data is None else _within("data", kle.data))
    fields = kle.sample(2, 7, start=3, mean=0.5)
    arrays = {
        "eigenvectors": kle.eigenvectors,
        "fields": fields,
        "projection": kle.project(fields),
        "variance": kle.variance(tail=True),
        "zones": kle.zones,
        "scale": kle.scale,
    }
    try:
        arrays["whole fields"] = kle.sample(**DRAW)[:, kle.grid.mask]
    except hk.InputError as error:  # the first release did not store the values of a user's kernel
        found["has no tail"] = "again" in str(error)
    return found | {name: None if array is None else _few(array) for name, array in arrays.items()}


def _case_values(case):
    found = _members(case, "id params current eigenvalues n_modes energy") | _within("grid", case.grid)
    return found | {f"results.{name}": value for name, value in case.results.items()}


def values(thing):
    """What an object gives through its public members, as numbers, strings and arrays by name."""
    with warnings.catch_warnings(action="ignore"):
        if isinstance(thing, hk.Kernel):
            return _kernel_values(thing)
        if isinstance(thing, hk.Grid | hk.Mesh):
            return _cell_values(thing)
        if isinstance(thing, hk.Expansion):
            return _expansion_values(thing)
        if isinstance(thing, hk.Data):
            return _members(thing, "points values error rows layer")
        if isinstance(thing, hk.NormalScore):
            return {"scores": thing.to_gaussian([0, 0.5, 20]), "field": thing.to_field([-2, 0.3, 1, 3])}
        if isinstance(thing, hk.CovarianceOperator):
            return {"product": _few(thing @ np.sin(np.arange(thing.shape[1])))}
        if isinstance(thing, SystemExit):
            return {"code": thing.code} | _within("report", thing.report)
        if isinstance(thing, Exception):
            kinds = (hk.InputError, hk.ConvergenceError, hk.KLEWarning)
            return {"message": str(thing), "kinds": [isinstance(thing, kind) for kind in kinds]}
        if callable(thing):
            return {"result": _few(thing())}
        # The other classes have no public names, so each is known by a member.
        if hasattr(thing, "route"):
            return _members(thing, "route products residuals tol cuts_repeat seconds timings")
        if hasattr(thing, "predicted"):
            return _members(thing, "observed predicted residuals std standardised") | _within(
                "data", thing.data
            )
        if hasattr(thing, "intervals"):
            found = _members(thing, "parameters intervals undetermined remarks log_likelihood n_data")
            return found | {"mean": _few(thing.mean)} | _within("kernel", thing.kernel)
        if hasattr(thing, "exit_code"):
            found = _members(thing, "done failed pending solved stopped seconds threads cases exit_code")
            return found | _members(thing.ranks[0], "rank startup compute io idle")
        if hasattr(thing, "counts"):
            found = {"counts": thing.counts, "ids": [case.id for case in thing], "runs": len(thing.runs())}
            return found | {"samples": _few(thing[1].samples())} | _within("case", thing[3])
        return _case_values(thing) | _within("expansion", thing.load())


def plain_values(thing):
    """The same as JSON holds them."""
    return json.loads(json.dumps(values(thing), default=lambda array: array.tolist()))


def file_name(name):
    return "-".join(name.replace("'", "").split())


class _Pickler(pickle.Pickler):
    """It writes the paths in the release's folder as relative ones, so that the folder can be anywhere."""

    def __init__(self, file, folder):
        super().__init__(file)
        self._folder = folder

    def reducer_override(self, thing):
        if isinstance(thing, Path):
            return type(thing), thing.relative_to(self._folder).parts
        return NotImplemented


def record(folder, report, copied_case):
    """Pickle each object after it has been used, since it may then hold more. Return its values, by name."""
    (folder / "pickles").mkdir()
    things = {file_name(name): thing for name, thing in sorted(objects(folder, report, copied_case).items())}
    found = {name: plain_values(thing) for name, thing in things.items()}
    # Once it is used, this one holds a polynomial of SciPy's, whose pickle names SciPy's private modules.
    things["loaded-radial-table"] = hk.load(folder / "files" / "radial-table.h5")
    for name, thing in (things | {"functions": functions()}).items():
        with (folder / "pickles" / f"{name}.pickle").open("wb") as file:
            _Pickler(file, folder).dump(thing)
    return found
