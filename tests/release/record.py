"""What a release promises, as data. `python -m tests.release.record FOLDER` records the installed version.

Each recorded folder stands for programs and files that users already have, so it is never written again.
"""

import inspect
import json
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import hpc_kle as hk
from hpc_kle.batch.job.loading import load_job
from hpc_kle.cli import main
from tests.oracle import lopsided

SEEDS = (0, 7, 2**40)
BLOB = hk.Grid((40, 33), mask=lopsided((40, 33)))
SQUARE = hk.Grid((33, 33))
# The arguments of `solve` for a case on each route.
ROUTES = {
    "dense": (hk.Grid((6, 7), mask="l-shape"), hk.Exponential(0.3, nugget=0.1), {"modes": 5}),
    "block": (BLOB, hk.Matern((0.3, 0.1), angle=20, variance=2), {"energy": 0.8}),
    "filtered block": (BLOB, hk.Exponential(0.05), {"modes": 250}),
    "arpack": (hk.Grid((8, 8, 8)), hk.Spherical(0.7), {"modes": 12, "solver": "arpack"}),
    "mirror > block": (SQUARE, hk.Matern(0.2, 1.0), {"modes": 50}),
    "kronecker > dense": (SQUARE, hk.SquaredExponential(0.1), {"modes": 30}),
    "low-rank > block": (
        hk.Grid((50, 45), mask=lopsided((50, 45))),
        hk.SquaredExponential(0.25),
        {"modes": 40},
    ),
}
SOLVE = (
    "solve --mask l-shape --shape 9,7 --spacing 2,3 --origin 10,-5 --kernel matern --length 8,4 --angle 30"
)
SAMPLE = "--count 3 --seed 5 --start 2 --mean 1.5 --log 10"


def command(line, *paths):
    result = CliRunner().invoke(main, [*line.split(), *map(str, paths)], catch_exceptions=False)
    assert result.exit_code == 0, result.output


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def members(owner, thing):
    """The parameters of each public method, and None for each other public attribute."""
    members = {name: getattr(thing, name) for name in dir(thing) if not name.startswith("_")}
    return {f"{owner}.{k}": _parameters(v) if inspect.ismethod(v) else None for k, v in members.items()}


def signatures():
    """Every public function and class, and the members of the objects that users get."""
    found = {f"plots.{name}": _parameters(getattr(hk.plots, name)) for name in hk.plots.__all__}
    for name in hk.__all__:
        value = getattr(hk, name)
        is_error = isinstance(value, type) and issubclass(value, Exception)
        found[name] = None if is_error else _parameters(value)
    kle = hk.solve(hk.Grid(4), hk.SquaredExponential(0.3), 2)
    with tempfile.TemporaryDirectory() as folder:
        report = hk.run({"case": {"grid": kle.grid, "kernel": kle.kernel, "modes": 2}}, folder, quiet=True)
        store = hk.open_store(folder)
        things = {"kle": kle, "info": kle.info, "grid": kle.grid, "kernel": kle.kernel, "report": report}
        things["data"] = hk.Data([0.5], [1.0])
        for owner, thing in (things | {"store": store, "case": store[0]}).items():
            found |= members(owner, thing)
    return found


def flags():
    """Each command's arguments and options, by every spelling."""
    context = click.Context(main)
    found = {}
    for name in main.list_commands(context):
        for p in main.get_command(context, name).get_params(context):
            default = p.default if isinstance(p.default, str | int | list) else None
            for spelling in p.opts:
                found[f"{name} {spelling}"] = {
                    "kind": [p.param_type_name, p.nargs, p.multiple, getattr(p, "is_flag", False), default],
                    "required": p.required,
                    "choices": list(getattr(p.type, "choices", [])),
                }
    return found


def fields(route):
    """The expansion of one of ROUTES, and a field for each of SEEDS at every seventh active cell."""
    grid, kernel, request = ROUTES[route]
    kle = hk.solve(grid, kernel, **request)
    return kle, np.concatenate([kle.sample(1, seed, start=3) for seed in SEEDS])[:, grid.mask][:, ::7]


def record_interface(folder, signatures=signatures):
    folder.mkdir()
    for name, content in (("signatures", signatures()), ("flags", flags())):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


def record(folder):
    record_interface(folder)
    solved = {route: fields(route) for route in ROUTES}
    assert [kle.info.route for kle, _ in solved.values()] == list(ROUTES)
    np.savez(folder / "fields.npz", **{route: values for route, (_, values) in solved.items()})
    command(f"{SOLVE} --modes 6 --out", folder / "expansion.h5")
    command(f"sample {SAMPLE} --out", folder / "samples.h5", folder / "expansion.h5")
    custom = hk.Custom(lambda h: np.exp(-np.abs(h).sum(-1) / 0.4), nugget=0.1)
    hk.solve(hk.Grid((6, 5)), custom, 4).save(folder / "custom.h5")
    job = Path(__file__).parents[2] / "jobs" / "quickstart.toml"
    load_job(job).freeze(folder / "job")
    for name, options in (("mpi", []), ("array", ["--array", "2"])):
        words = ["submit", str(job), "--out", "/STORE", "--dry-run", *options]
        script = CliRunner().invoke(main, words, catch_exceptions=False).stdout
        (folder / f"{name}.sh").write_text(script.replace(sys.executable, "/PYTHON"))


if __name__ == "__main__":
    record(Path(sys.argv[1]))
