"""The options that say which fields to make and how to write them. Several commands share them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_kle.cli import options
from hpc_kle.errors import InputError

if TYPE_CHECKING:
    from hpc_kle.domain import Domain
    from hpc_kle.expansion import Expansion
    from hpc_kle.formats.exports.write import Writer

_TRANSFORM = "The fields' distribution: one of SciPy's, such as 'beta(2, 5, scale=0.4)', or normal-score."


class _Seed(click.ParamType):
    """A whole number, or several such as 1,2."""

    name = "seed"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        words = re.split(r"\s*,\s*", str(value).strip("[]() ").removesuffix(","))
        numbers = tuple(click.IntRange(0, 2**63 - 1)(word, param, ctx) for word in words)
        return numbers if "," in str(value) or "[" in str(value) else numbers[0]


def seed_text(seed: int | Sequence[int]) -> str:
    """A seed as --seed takes it."""
    return str(seed) if isinstance(seed, int) else ",".join(map(str, seed)) + "," * (len(seed) == 1)


def seed(default: str) -> options.Decorator:
    """--seed, with the words for its default."""
    return click.option(
        "--seed", type=_Seed(), metavar="SEED", help=f"A number, or several such as 1,2. {default}"
    )


prefix = click.option("--prefix", metavar="TEXT", help="The start of the coefficients' names.  [default: kl]")
drawing = options.together(
    click.option(
        "--mean",
        multiple=True,
        metavar="NUMBER|FILE",
        help="The mean (default 0), or with --log that of the logarithm. Repeat it for layers, from the top.",
    ),
    click.option("--log", type=click.Choice(["e", "10"]), help="Make log-normal fields, with this base."),
    click.option("--transform", metavar="TEXT", help=_TRANSFORM),
    click.option("--modes", type=int, metavar="M", help="Use only the leading modes."),
    click.option("--energy", type=float, help="Use only the modes that capture this share of the variance."),
)
estimate = options.together(
    click.option(
        "--mean",
        multiple=True,
        metavar="NUMBER|FILE",
        help="The mean before any data, as for `sample`.  [default: the job's, or 0]",
    ),
    click.option(
        "--log",
        type=click.Choice(["e", "10", "none"]),
        help="The base of a log-normal field.  [default: the job's, or none]",
    ),
    click.option("--transform", metavar="TEXT", help=f"{_TRANSFORM}  [default: the job's, or none]"),
)
writing = options.together(
    click.option(
        "--format",
        metavar="NAME",
        help="npy, esri, modflow, grdecl, vtk, vtu, geotiff, netcdf or csv, if the suffix does not say.",
    ),
    click.option(
        "--name", help="The name of the array, band or column, or the GRDECL keyword (PERMX by default)."
    ),
    click.option(
        "--fill", type=float, help="The value at inactive cells.  [default: NaN, NODATA or 0, by format]"
    ),
)


def writer(out: Path, grid: "Domain", what: str, flags: dict[str, Any], **more: Any) -> "Writer":
    """The writer for the flags of `writing`. Without --name, the values are called after `what` they are."""
    from hpc_kle.formats.exports.write import UNNAMED, Writer, format_of

    settings = {key: flags[key] for key in ("format", "fill", "overwrite")}
    singular = what.removesuffix("s")
    # The writer chooses a GRDECL keyword. In NetCDF, "mode" and "sample" are taken by the coordinates.
    name = {"grdecl": UNNAMED, "netcdf": what}.get(format_of(out, flags["format"]), singular)
    return Writer(out, grid, name=flags["name"] or name, stack=singular, **settings, **more)


def show_median(kle: "Expansion", marginal: dict[str, Any]) -> None:
    """Print the median of log-normal fields, which exposes a --mean meant for the fields themselves."""
    import numpy as np

    from hpc_kle.expansion import model_of
    from hpc_kle.marginal import Marginal, log_base

    mean = marginal["mean"]
    log = marginal["log"]
    model = model_of(kle)
    if log and model and model.kriging == "ordinary":
        click.echo(f"Under {model.method} kriging the data set the mean of the logarithm.")
    elif log and isinstance(mean, float):
        with np.errstate(over="ignore"):
            median = Marginal(log=log_base(log)).to_field(np.array(mean))
        where = " far from the data" if kle.data else ""
        click.echo(f"The logarithm has the mean {mean:g}, so the fields have the median {median:.4g}{where}.")


@contextmanager
def refusing_overflow() -> Iterator[None]:
    """Turn an overflow in making fields into an error that gives its usual cause."""
    import numpy as np

    try:
        with np.errstate(over="raise"):
            yield
    except FloatingPointError:
        raise InputError(
            "The fields are too large for floating point. With --log, --mean and the kernel's variance "
            "are those of the logarithm."
        ) from None


def files_text(paths: list[Path]) -> str:
    """The files that were written, for a message."""
    return str(paths[0]) if len(paths) == 1 else f"{len(paths)} files, {paths[0]} to {paths[-1].name}"
