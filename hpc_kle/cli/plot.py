"""`hpc-kle plot`: pictures."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_kle.cli import field_options, options
from hpc_kle.cli.export import check_flags
from hpc_kle.errors import InputError
from hpc_kle.formats.paths import as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hpc_kle.cli.sources import Source

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_PICTURES = (
    "modes",
    "spectra",
    "samples",
    "variance",
    "kriged",
    "cross-validation",
    "zones",
    "scale",
    "mask",
)
_OF_DATA = ("kriged", "cross-validation")
_USES = {"mean": _OF_DATA, "log": _OF_DATA, "transform": _OF_DATA, "tail": ("variance",)}
_USES["groups"] = ("cross-validation",)


@click.command()
@click.argument("source", nargs=-1, required=True)
@options.case
@click.option(
    "--what",
    type=click.Choice(_PICTURES),
    help="By default the modes of one case, the spectra of several, or what else SOURCE holds.",
)
@click.option("--count", "-n", type=options.COUNT, default=4, metavar="N", help="Panels.  [default: 4]")
@click.option("--start", type=click.IntRange(0), metavar="I", help="Number of the first realisation.")
@options.numbers("--at", "In 3-D, the point through which the slices go, in map coordinates.")
@click.option("--layer", type=options.COUNT, metavar="K", help="Draw only this layer, from 1 at the top.")
@field_options.estimate
@click.option("--tail", is_flag=True, help="Draw the variance of whole fields, not the share that is kept.")
@click.option("--groups", type=click.Choice(["wells"]), help="Cross-validate by leaving out whole wells.")
@options.grid
@options.output("A .png, .pdf, .svg or .jpg file.")
def command(source: tuple[str, ...], out: Path, overwrite: bool, **flags: Any) -> None:
    """Draw modes, spectra, fields, the kriged estimate, its cross-validation or a mask.

    SOURCE is a saved expansion, a samples file, a store or a packed store. It may also be a mask, or one
    for each layer, to be checked before a solve; --shape to --invert then mean what they do for `solve`.
    """
    import h5py

    from hpc_kle.formats.atomic import replacing

    check_picture_name(out)
    path = as_path("SOURCE", source[0])
    ours = path.is_dir() or path.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path)
    if ours and (source[1:] or options.given_for_grid(flags)):
        raise InputError(f"{path} has its own grid. Give it alone, and without the options of a mask file.")
    with replacing(out, overwrite=overwrite) as temporary:
        (_draw_results(path, flags) if ours else _draw_mask(source, path, flags)).savefig(temporary)
    click.echo(f"Wrote {out}")


def check_picture_name(out: Path) -> None:
    """Refuse a name whose suffix is not that of a picture."""
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{out} is not the name of a picture. End it with one of {', '.join(_SUFFIXES)}.")


def _draw_mask(source: tuple[str, ...], first: Path, flags: dict[str, Any]) -> "Figure":
    from hpc_kle import plots
    from hpc_kle.formats.readers.choose import split_source
    from hpc_kle.formats.readers.read import read_grid

    if not split_source(first)[0].exists() and (flags["shape"] is None or len(first.parts) > 1):
        raise InputError(f"{source[0]} does not exist. Check the path; a built-in mask needs --shape.")
    if flags["what"] not in (None, "mask") or flags["choices"]:
        raise InputError(f"{source[0]} is no file of results, so only its mask can be drawn. Solve it first.")
    check_flags(flags, "mask", **_USES)
    grid = read_grid(source if source[1:] else source[0], **options.given_for_grid(flags))
    click.echo(grid)
    return plots.mask(grid, at=flags["at"], layer=flags["layer"])


def _draw_results(path: Path, flags: dict[str, Any]) -> "Figure":
    from hpc_kle.cli.sources import Source

    with Source(path, flags["choices"]) as data:
        return _draw(data, flags)


def _draw(data: "Source", flags: dict[str, Any]) -> "Figure":
    from hpc_kle import plots
    from hpc_kle.expansion import model_of
    from hpc_kle.plots.panels import check_panels

    where = {key: flags[key] for key in ("at", "layer")}
    default = "samples" if data.kind == "samples" else "spectra" if data.cases[1:] else "modes"
    what = flags["what"] or default
    if flags["start"] is not None and what != "samples":
        raise InputError(f"--start chooses realisations, and this picture is of the {what}. Leave it out.")
    check_flags(flags, what, **_USES)
    if flags["layer"] and what in ("spectra", "cross-validation"):
        raise InputError(f"--layer chooses cells, and this picture is of the {what}. Leave it out.")
    if what == "spectra":
        return plots.spectra(data.cases or data.expansion())
    if what == "cross-validation":
        kle = data.expansion()
        marginal = data.marginal(flags)
        click.echo(check := kle.cross_validate(**marginal, groups=flags["groups"]))
        if (model := model_of(kle)) and model.terms.count:
            click.echo(kle.trend_coefficients(**marginal))
        return plots.cross_validation(check)
    click.echo(data.grid)
    if what == "mask":
        return plots.mask(data.grid, **where, **data.marks())
    if what == "variance":
        return plots.variance(data.expansion(), **where, tail=flags["tail"])
    if what == "kriged":
        return plots.kriged(data.expansion(), **where, **data.marginal(flags))
    if what in ("zones", "scale"):
        return (plots.zones if what == "zones" else plots.scale)(data.expansion(), **where)
    if what == "modes":
        return plots.modes(data.expansion(), flags["count"], **where)
    numbers = data.numbers(what, flags["start"], flags["count"])
    check_panels(len(numbers))
    values = list(data.fields(what, numbers))
    return plots.fields(
        data.grid,
        values,
        log=data.log,
        transform=data.transform,
        start=numbers.start,
        **where,
        **data.marks(),
    )
