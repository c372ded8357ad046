"""`hpc-kle fit`: a kernel from a table of data."""

import json
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_kle.cli import options
from hpc_kle.cli.plot import check_picture_name
from hpc_kle.cli.solve import COLUMNS_AS_FLAGS, WithKernelFlags, input_keys, refuse_extra_words
from hpc_kle.errors import InputError, KLEWarning

if TYPE_CHECKING:
    from hpc_kle.kernels.base import Kernel

_KEYS = "'kernel=NAME KEY=VALUE ...'"


@click.command(cls=WithKernelFlags, context_settings={"allow_extra_args": True})
@options.table
@options.kernel
@click.option("--times", multiple=True, metavar=_KEYS, help="Multiply --kernel by this one. Repeatable.")
@click.option("--plus", multiple=True, metavar=_KEYS, help="Then add this one. Repeatable.")
@click.option(
    "--free",
    metavar="NAME,...",
    help="What to fit, or none.  [default: the variance, lengths, angles, and a nugget that is not 0]",
)
@click.option("--log", type=click.Choice(["e", "10"]), help="Fit the values' logarithm, to this base.")
@click.option(
    "--transform", metavar="TEXT", help="Fit the normal scores of this distribution, as for `sample`."
)
@options.trend_and_zones
@click.option(
    "--mask",
    multiple=True,
    metavar="FILE|NAME",
    help="The model, as for `solve`, whose cells and distances count.",
)
@options.grid
@click.option("--plot", type=options.PATH, metavar="FILE", help="Draw the variogram with the fitted kernel.")
@click.option("--variogram", type=options.PATH, metavar="FILE", help="Write that variogram's numbers as CSV.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def command(
    mask: tuple[str, ...], plot: Path | None, variogram: Path | None, overwrite: bool, **flags: Any
) -> None:
    """Fit a kernel to a table of data, and print it as a job's keys.

    The kernel's flags give the family and a start. The mean is an unknown constant unless --trend gives
    other terms, or none.
    """
    from hpc_kle.fitting.estimate import fit
    from hpc_kle.formats.atomic import replacing

    refuse_extra_words()
    if not flags["data"]:
        raise click.UsageError("Missing option '--data', which names the table to fit.")
    kernel = _kernel(flags)
    arguments = _arguments(mask, flags)
    with ExitStack() as stack:
        if plot:  # a bad name is refused before the work
            check_picture_name(plot)
            temporary = stack.enter_context(replacing(plot, overwrite=overwrite))
        if variogram:
            if variogram.suffix.lower() != ".csv":
                raise InputError(
                    f"--variogram writes a table, so end {variogram} with .csv. --plot draws it."
                )
            table = stack.enter_context(replacing(variogram, overwrite=overwrite))
        found = fit(kernel=kernel, free=[] if flags["free"] == "none" else flags["free"], **arguments)
        keys = found.kernel.spec() | _mean_keys(found.mean, flags)
        click.echo("\n".join([*(f"# {line}" for line in repr(found).splitlines()), *_lines(keys)]))
        if plot:
            _draw(found.kernel, arguments, temporary)
        if variogram:
            _tabulate(found.kernel, arguments, table)
    for path in filter(None, (plot, variogram)):
        click.echo(f"Wrote {path}", err=True)


def _kernel(flags: dict[str, Any]) -> "Kernel":
    from hpc_kle.kernels.registry import PARAMETERS, make_kernel

    def other(flag: str, text: str) -> "Kernel":
        if "kernel" not in (keys := options.kernel_keys(text)):
            raise InputError(f"{flag} is {text!r}, but must be of the form 'kernel=matern length=300,100'.")
        return make_kernel(keys.pop("kernel"), **keys)

    kernel = make_kernel(flags["kernel"], **options.given(flags, *PARAMETERS))
    for text in flags["times"]:
        kernel *= other("--times", text)
    for text in flags["plus"]:
        kernel += other("--plus", text)
    return kernel


def _arguments(mask: tuple[str, ...], flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments that `fit` and the picture share, with their files read."""
    from hpc_kle.batch.job import Inputs
    from hpc_kle.formats.readers.read import read_grid
    from hpc_kle.trend import WORDS

    keys = input_keys(flags)
    inputs = Inputs(Path(), COLUMNS_AS_FLAGS)
    if keys.get("trend") == ("none",):
        keys["trend"] = ()
    arguments = {"log": flags["log"], "transform": flags["transform"]}
    if (place := options.given_for_grid(flags)) or mask:
        grid = read_grid(mask if mask[1:] else (*mask, "box")[0], **place)
        click.echo(f"# {grid}")
        return (
            arguments | {"grid": grid} | {key: inputs.read(key, value, grid) for key, value in keys.items()}
        )
    if files := [term for term in keys.get("trend", ()) if term.strip().lower() not in WORDS]:
        raise InputError(
            f"--trend {files[0]} is none of {', '.join(WORDS)}. For a file on the cells, give --mask."
        )
    return arguments | keys | {"data": inputs.data(keys["data"])}


def _mean_keys(mean: Any, flags: dict[str, Any]) -> dict[str, Any]:
    """The keys that give a job this mean. One that varies is left to kriging, with the same trend."""
    keys = {"mean": mean} if isinstance(mean, float) else {"trend": list(flags["trend"])}
    return (
        keys
        | options.given(flags, "transform")
        | ({"log": 10} if flags["log"] == "10" else options.given(flags, "log"))
    )


def _lines(keys: dict[str, Any]) -> list[str]:
    """A line of TOML for each key. An angle or a nugget of 0 goes without saying."""
    shown = {key: value for key, value in keys.items() if value or key not in ("angle", "nugget")}
    return [f"{key} = {_toml(value)}" for key, value in shown.items()]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_lines(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else f"{value:.6g}"


def _draw(kernel: "Kernel", arguments: dict[str, Any], path: Path) -> None:
    from hpc_kle.plots import variogram

    with warnings.catch_warnings(action="ignore", category=KLEWarning):  # the fit has given the same ones
        variogram(kernel=kernel, **arguments).savefig(path)


def _tabulate(kernel: "Kernel", arguments: dict[str, Any], path: Path) -> None:
    from hpc_kle.fitting.variogram import variogram

    with warnings.catch_warnings(action="ignore", category=KLEWarning):  # the fit has given the same ones
        path.write_text(variogram(kernel=kernel, **arguments).to_csv(), encoding="utf-8")
