"""What the third release added: `python -m tests.release.record_3 FOLDER` records it with that release.

FOLDER must lie beside those of the earlier releases. `models_3` has the models and the job, `generators_3`
the seeds' fields, and `pickles_3` the pickles. Only the functions that record may look inside the package.
"""

import contextlib
import json
import shlex
import shutil
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.cli import main
from tests.release import generators_3, models_3, pickles_3, record, user_kernels
from tests.release.pickles_3 import data_in, file_name, plain_values, scattered
from tests.release.record import command, members
from tests.release.record_2 import blob

# These members serve the package itself. The manual does not name them, so they are not promised.
UNDOCUMENTED = {
    *("active_centres", "bounds", "directions", "fewest_coordinates", "find", "finder", "format_version"),
    *("geometry", "identity", "length_scales", "model_shape", "needs_height", "plain_cells", "stored"),
    *("stored_geometry", "true_cells", "unit_note", "weights", "with_geometry", "zone_domains"),
    *("in_axes", "columns", "z_column", "ambiguous", "discrete"),
}
SAMPLE = "--count 3 --seed 5,1 --start 2 --tail --transform normal-score(bounds=(0,20))"
PEST = "pest pest/kle.h5 --count 4 --seed 1 --mean 0.5 --log 10 --field k.ref --out pest"


@cache
def signatures():
    """As `record.signatures`, with the members of the objects that the third release added."""
    grid = hk.Grid(12)
    data = hk.Data(grid.points()[::2], [0.3, 0.1, -0.4, -0.2, 0.5, 0.9])
    kernel = hk.Exponential(0.3)
    with warnings.catch_warnings(action="ignore"):  # these data are few for a fit
        fit = hk.fit(data, kernel, free=[])
    things = {
        "mesh": hk.Mesh([0.0, 1.0, 3.0]),
        "fit": fit,
        "check": hk.solve(grid, kernel, 1, data=data).cross_validate(),
    }
    found = record.signatures()
    for owner, thing in (things | pickles_3.KERNELS).items():
        found |= members(owner, thing)
    found = {name: value for name, value in found.items() if name.partition(".")[2] not in UNDOCUMENTED}
    score = members("score", hk.NormalScore(data))
    operator = members("operator", hk.CovarianceOperator(grid, kernel))  # its other members are SciPy's
    found |= {
        f"score.{name}": score[f"score.{name}"]
        for name in ("values", "weights", "bounds", "to_field", "to_gaussian")
    }
    return found | {
        f"operator.{name}": operator[f"operator.{name}"] for name in ("grid", "kernel", "threads")
    }


def solved_for_file(name, source):
    """The expansion of one of FILES. `source` is the folder of the models."""
    with warnings.catch_warnings(action="ignore"):
        grid, kernel, options = FILES[name](source)
        return hk.solve(grid, kernel, **{"modes": 4, "tol": 1e-10} | options)


def _mesh_with_every_part(source):
    mesh = models_3.read(source, "vertices")
    zones = np.load(source / "zones.npy")
    kernels = {
        1: hk.Matern((500, 300, 20), azimuth=40, dip=2),
        4: hk.Exponential((300, 300, np.inf)) * hk.Spherical((np.inf, np.inf, 40))
        + hk.Spherical(90, nugget=0.1),
    }
    data = hk.read_data(source / "wells.csv", error=0.05)
    drift = np.cos(mesh.centres[..., 1] / 300)
    return mesh, kernels, {"zones": zones, "scale": 1 + zones / 8, "data": data, "trend": ["zones", drift]}


def _grid_with_a_trend(source):
    grid = models_3.read(source, "feet")
    points = grid.points()[grid.mask][::13, :2]
    data = hk.Data(points, np.sin(np.arange(len(points))), layer=1 + np.arange(len(points)) % 2)
    return grid, hk.Exponential((400, 250, 20), azimuth=70), {"data": data, "trend": "linear"}


def _with_a_users_kernel(function, ndim):
    mesh = scattered(40, ndim)
    return lambda source: (mesh, hk.Custom(function, nugget=0.05), {"data": data_in(mesh, 4)})


# For each saved expansion, a function that gives the grid, the kernel and further arguments of `solve`.
FILES = {
    "mesh with every part": _mesh_with_every_part,
    "grid with a trend": _grid_with_a_trend,
    "grid with a user's kernel": lambda source: (blob(9, 8), hk.Custom(user_kernels.crossed), {}),
    "radial table": _with_a_users_kernel(user_kernels.radial, 2),
    "nested table": _with_a_users_kernel(user_kernels.crossed, 2),
    "axial table": _with_a_users_kernel(user_kernels.bedded, 3),
}


def record_files(folder):
    """Save the expansions. Return what each gives when it is loaded, by the name of its file."""
    files = folder / "files"
    files.mkdir()
    for name in FILES:
        path = files / f"{file_name(name)}.h5"
        # Nested tables take megabytes, so these get fewer cells and nodes. A file gives its table's shape.
        with (
            mock.patch.dict("hpc_kle.kernels.interpolating._NESTED", {2: (3, 7)}),
            mock.patch("hpc_kle.kernels.interpolating._GOOD", 1e-5),
        ):
            solved_for_file(name, folder / "source").save(path)
        if name.endswith("table"):
            assert type(hk.load(path)._whole.model.kernels[0]).__name__.lower() == name.split()[0], name
    for name in pickles_3.COMPACT.keys() - {"mirror"}:  # a file has no compact form for a mirror's modes
        path = files / f"compact-{file_name(name)}.h5"
        pickles_3.solved_compactly(name).save(path, compact=True)
        assert type(hk.load(path)._modes).__name__ == "CompactModes", name
    command(f"sample {SAMPLE} --out", folder / "samples.h5", files / "mesh-with-every-part.h5")
    return {path.stem: plain_values(hk.load(path)) for path in sorted(files.iterdir())}


def record_store(folder):
    """Run, pack, freeze and queue the job. Return the run's report."""
    from hpc_kle.batch.job.loading import load_job

    job = folder / "source" / "job.toml"
    report = hk.run(job, folder / "store", quiet=True)
    assert report.exit_code == 0 and any((folder / "store" / "geometry").iterdir())
    command("pack", folder / "store", folder / "packed.h5")
    load_job(job).freeze(folder / "job")
    origin = folder / "job" / "frozen-origin.json"
    origin.write_text(origin.read_text().replace(str(job.parent), "/SOURCE"))
    for name, options in (("mpi", []), ("array", ["--array", "2"])):
        words = ["submit", str(job), "--out", "/STORE", "--dry-run", *options]
        script = CliRunner().invoke(main, words, catch_exceptions=False).stdout
        (folder / f"{name}.sh").write_text(script.replace(sys.executable, "/PYTHON"))
    shutil.rmtree(job.parent / "__pycache__", ignore_errors=True)
    return report


def forward_run(folder, member):
    """Do what PEST++ does in its folder for a member of the prior: fill the template, and run the command."""
    header, *rows = (line.split(",") for line in (folder / "kl_prior.csv").read_text().splitlines())
    parameters = dict(zip(header, rows[member], strict=True))
    first, *lines = (folder / "kl.dat.tpl").read_text().splitlines()
    filled = []
    for line in lines:
        before, name, after = line.split(first.split()[1])
        filled.append(f"{before}{parameters[name.strip()]}{after}\n")
    (folder / "kl.dat").write_text("".join(filled))
    program, *words = shlex.split((folder / "kl_forward.txt").read_text())
    assert program == "hpc-kle"
    with contextlib.chdir(folder):
        command("", *words)


def record_pest(folder):
    """The folder as the command leaves it, and beside it the files of one member's forward run."""
    (folder / "pest").mkdir()
    shutil.copy(folder / "files" / "mesh-with-every-part.h5", folder / "pest" / "kle.h5")
    with contextlib.chdir(folder):
        command(PEST)
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder / "pest", Path(scratch) / "pest")
        forward_run(copy, 2)
        (folder / "forward").mkdir()
        for path in copy.glob("k*.ref"):
            shutil.copy(path, folder / "forward")


def _write_json(path, content):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text(f"{{\n{lines}\n}}\n")


def record_all(folder):
    assert hk.__version__ == "0.3.0"
    record.record_interface(folder, signatures)
    models_3.write(folder / "source")
    _write_json(folder / "files.json", record_files(folder))
    report = record_store(folder)
    record_pest(folder)
    with tempfile.TemporaryDirectory() as scratch:
        case = hk.open_store(folder / "store").select(mask="vertices.disv")[0]
        (path,) = (folder / "store").glob(f"cases/*/{case.id}.h5")
        _write_json(folder / "pickles.json", pickles_3.record(folder, report, shutil.copy(path, scratch)))
    generators_3.record(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hk.KLEWarning)
    record_all(Path(sys.argv[1]).absolute())
