"""`hpc-kle export`: files for other programs."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_kle.cli import field_options, options
from hpc_kle.cli.progress import counted
from hpc_kle.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from hpc_kle.cli.sources import Source
    from hpc_kle.domain import Domain
    from hpc_kle.formats.exports.write import Writer


@click.command()
@click.argument("source", type=options.PATH)
@options.case
@click.option(
    "--what",
    type=click.Choice(["modes", "samples", "variance", "mean", "std", "mask"]),
    help="By default samples from a samples file, else modes. mean and std are the kriged ones.",
)
@options.start
@click.option("--count", "-n", type=options.COUNT, metavar="N", help="Write at most so many.  [default: all]")
@field_options.estimate
@click.option("--tail", is_flag=True, help="Write the variance of whole fields, not of truncated ones.")
@click.option(
    "--points", type=options.PATH, metavar="FILE", help="Write at these points: a .npy file or a table."
)
@click.option(
    "--how", type=click.Choice(["cell", "linear"]), help="How a point gets its value.  [default: cell]"
)
@field_options.writing
@options.output(
    "A .npy, .asc, .ref, .grdecl, .vti, .vtu, .tif, .nc or .csv file; with --points, .npy, .ref or .csv. "
    "k.ref becomes k_0000.ref, k_0001.ref, ...; in poro_%d.grdecl, %d stands for the number."
)
def command(source: Path, choices: tuple[str, ...], what: str | None, out: Path, **flags: Any) -> None:
    """Write modes or fields for other programs.

    SOURCE is a saved expansion, a samples file, a store or a packed store.
    """
    from hpc_kle.cli.sources import Source

    with Source(source, choices) as data:
        what = what or ("samples" if data.kind == "samples" else "modes")
        paths = _write(data, what, out, flags)
    click.echo(f"Wrote the {what} to {field_options.files_text(paths)}")


def _write(data: "Source", what: str, out: Path, flags: dict[str, Any]) -> list[Path]:
    check_flags(flags, what, mean=("mean",), log=("mean",), transform=("mean",), tail=("variance", "std"))
    if flags["points"] and what == "mask":
        raise InputError("The mask is written only on its own grid. Leave --points out.")
    if flags["how"] and not flags["points"]:
        raise InputError("--how says how points get their values, but there are none. Give --points FILE.")
    click.echo(data.grid)
    writer = _writer(out, data.grid, what, flags)
    if what == "mask":
        return writer.write_mask()
    if what in ("variance", "mean", "std"):
        return writer.write([_statistic(data, what, flags)], None)
    numbers = data.numbers(what, flags["start"], flags["count"])
    return writer.write(counted(data.fields(what, numbers), len(numbers)), numbers)


def check_flags(given: dict[str, Any], what: str, **uses: tuple[str, ...]) -> None:
    """Refuse a flag that would have no effect. `uses` has the values of --what that each flag serves."""
    for flag, served in uses.items():
        if given[flag] and what not in served:
            raise InputError(
                f"--{flag} is for --what {' or '.join(served)}, not for the {what}. Leave it out."
            )


def _writer(out: Path, grid: "Domain", what: str, flags: dict[str, Any]) -> "Writer":
    """The writer for these flags. Without --name, the values are called after --what."""
    if not (file := flags["points"]):
        return field_options.writer(out, grid, what, flags)
    from hpc_kle.formats.exports.points import PointWriter
    from hpc_kle.formats.readers.data import read_points

    settings = {key: flags[key] for key in ("format", "fill", "overwrite")}
    singular = what.removesuffix("s")
    points = read_points(file, grid)
    how = flags["how"] or "cell"
    return PointWriter(
        out, grid, points, file, how, name=flags["name"] or singular, stack=singular, **settings
    )


def _statistic(data: "Source", what: str, flags: dict[str, Any]) -> "np.ndarray":
    """The variance, or the kriged mean or standard deviation."""
    import numpy as np

    kle = data.expansion()
    if what == "variance":
        return kle.variance(tail=flags["tail"])
    if what == "std":
        return np.sqrt(np.maximum(kle.variance(tail=True), 0))
    with np.errstate(over="ignore"):  # the writer refuses a field that is not finite
        return kle.field(np.zeros(kle.n_modes), **data.marginal(flags))
