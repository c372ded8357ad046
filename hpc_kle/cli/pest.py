"""`hpc-kle pest`: the files with which PEST++ and pyEMU calibrate an expansion."""

import os
import shlex
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_kle.cli import field_options, options
from hpc_kle.errors import InputError, KLEWarning, format_bytes, warn
from hpc_kle.formats.atomic import check_target, replacing
from hpc_kle.formats.protected import listing_inputs, refuse_input

if TYPE_CHECKING:
    import numpy as np

    from hpc_kle.cli.sources import Source
    from hpc_kle.domain import Domain
    from hpc_kle.expansion import Expansion
    from hpc_kle.formats.hdf5.prepared import Recipe


@click.command()
@click.argument("source", type=options.PATH)
@options.case
@click.option(
    "--count",
    "-n",
    type=options.COUNT,
    default=100,
    metavar="N",
    help="Members of the prior.  [default: 100]",
)
@field_options.seed("By default 0, or one made from --prefix.")
@field_options.prefix
@field_options.drawing
@click.option("--tail", is_flag=True, help="Give each member a tail of its own. This is the default.")
@click.option("--no-tail", is_flag=True, help="Calibrate the truncated field, with no tail.")
@click.option("--no-prepare", is_flag=True, help="Store no mean and tails. Each run then computes its own.")
@click.option(
    "--field",
    type=options.PATH,
    default="field.ref",
    metavar="FILE",
    help="The simulator's file that each run writes, from the folder --out.  [default: field.ref]",
)
@field_options.writing
@click.option(
    "--out",
    "-o",
    type=options.PATH,
    metavar="FOLDER",
    required=True,
    help="The folder in which PEST++ will run.",
)
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def command(source: Path, choices: tuple[str, ...], out: Path, **flags: Any) -> None:
    """Write what PEST++ and pyEMU need to calibrate the coefficients.

    That is a template, its input file, tables of the parameters and their group, the prior's uncertainty
    file, a prior ensemble and the forward command. A further file holds the kriged mean and each member's
    tail, which make that command quick. SOURCE is a saved expansion, a store or a packed store.
    """
    from hpc_kle.cli.sources import Source
    from hpc_kle.formats.exports.pest import pest_files
    from hpc_kle.formats.hdf5.digests import file_digests, values_digest
    from hpc_kle.formats.hdf5.prepared import Recipe, prepared_name
    from hpc_kle.formats.parameters import checked_prefix, default_seed

    if flags["tail"] and flags["no_tail"]:
        raise InputError("--tail and --no-tail contradict each other. Leave one out.")
    prefix = checked_prefix(flags["prefix"])
    tails = not flags["no_tail"]
    seed = default_seed(prefix) if flags["seed"] is None else flags["seed"]
    # The forward command names the file behind a link, so that is the one whose includes count.
    flags["mean"] = tuple(
        str(Path(word).resolve()) if Path(word).is_symlink() else word for word in flags["mean"]
    )
    with Source(source, choices) as data:
        kle = data.expansion(**options.given(flags, "modes", "energy"))
        with listing_inputs() as mean_files:
            marginal = data.drawing(flags)
        forward = _forward_command(out, data, kle, marginal, flags | {"seed": seed})
        files = pest_files(prefix, kle.coefficients(flags["count"], seed), tails=tails, forward=forward)
        names = [*files] if flags["no_prepare"] else [*files, prepared_name(prefix)]
        _check_targets(out, names, kle.grid, flags)
        field_options.show_median(kle, marginal)
        # One field is made and written now, so that mistakes and warnings show here, and not in the runs.
        with field_options.refusing_overflow():
            given = _try_writing(kle.grid, kle.sample(1, seed, tail=tails, **marginal), flags)
        if not flags["no_prepare"]:
            recipe = Recipe(
                expansion=data.digest(),
                modes=kle.n_modes,
                mean=values_digest(marginal["mean"]),
                mean_files=file_digests(flags["mean"] or ("0",), set(mean_files)),
                log=marginal["log"],
                transform=marginal["transform"],
                seed=seed,
                tails=flags["count"] + 1 if tails else 0,  # the control file has one of its own
                warnings=given,
            )
            _prepare(out / prepared_name(prefix), kle, marginal["mean"], recipe, flags["overwrite"])
    for name, lines in files.items():
        with replacing(out / name, overwrite=flags["overwrite"]) as temporary:
            temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
    size = format_bytes(sum((out / name).stat().st_size for name in names))
    click.echo(
        f"{kle.n_modes} coefficients capture {kle.energy:.2%} of the variance. The prior has "
        f"{flags['count']} members of seed {field_options.seed_text(seed)}.\n"
        f"Wrote {', '.join(names)} to {out}\n"
        f"They add {size} to that folder, and to each agent's copy of it.\n"
        f"In that folder, run this before the simulator:\n{forward}"
    )


def _forward_command(
    out: Path, data: "Source", kle: "Expansion", marginal: dict[str, Any], flags: dict[str, Any]
) -> str:
    """The command that makes a member's field, in the folder `out`."""
    from hpc_kle.formats.exports.pest import input_name
    from hpc_kle.formats.parameters import checked_prefix

    prefix = checked_prefix(flags["prefix"])
    tails = not flags["no_tail"]
    words = ["hpc-kle", "sample", _seen_from(out, data.path), "--coefficients", input_name(prefix)]
    settings = {
        "case": data.case.id if data.cases else None,
        "prefix": flags["prefix"] and prefix,
        "modes": kle.n_modes if options.given(flags, "modes", "energy") else None,
        "seed": field_options.seed_text(flags["seed"]) if tails else None,
        "log": marginal["log"],
        "transform": marginal["transform"],
        **options.given(flags, "format", "name", "fill"),
    }
    words += [
        word for key, value in settings.items() if value is not None for word in (f"--{key}", str(value))
    ]
    for mean in flags["mean"]:
        words += ["--mean", mean if isinstance(marginal["mean"], float) else _seen_from(out, Path(mean))]
    words += ["--tail" if tails else "--no-tail", "--out", str(flags["field"]), "--overwrite"]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _check_targets(out: Path, names: list[str], grid: "Domain", flags: dict[str, Any]) -> None:
    """Refuse files that cannot be written now, and a field whose file would replace one that is needed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KLEWarning)  # `_try_writing` gives them
        writer = field_options.writer(out / flags["field"], grid, "samples", flags, number_lone_layer=False)
    fields = writer.paths(None)
    for field in fields + writer.sidecars(fields):
        refuse_input(field, "Each run would write over it. Read a copy of it, or give --field another name.")
        if field.resolve() in [(out / name).resolve() for name in names]:
            raise InputError(f"Each run would write its field over {field.name}. Give --field another name.")
    for name in names:
        check_target(out / name, overwrite=flags["overwrite"])


def _try_writing(grid: "Domain", fields: "np.ndarray", flags: dict[str, Any]) -> list[str]:
    """Write the simulator's file into a temporary folder. Give its warnings, and return them too."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KLEWarning)
        path = Path(folder, flags["field"].name)
        field_options.writer(path, grid, "samples", flags, number_lone_layer=False).write(fields, None)
    messages = [str(each.message) for each in caught]
    for message in messages:
        warn(message)
    return messages


def _prepare(path: Path, kle: "Expansion", mean: Any, recipe: "Recipe", overwrite: bool) -> None:
    """Say how large the prepared file will be, and write it if it fits."""
    from hpc_kle.formats.hdf5.prepared import prepared_size, write_prepared

    size = prepared_size(kle, recipe.tails)
    what = f"the mean and {recipe.tails:,} tails" if recipe.tails else "the mean"
    free = shutil.disk_usage(next(folder for folder in path.absolute().parents if folder.exists())).free
    if size > free:
        raise InputError(
            f"Preparing {what} takes {format_bytes(size)}, but {path.parent} has {format_bytes(free)} free. "
            "Give a smaller --count, another disk, or --no-prepare."
        )
    click.echo(f"Preparing {what} takes about {format_bytes(size)}.")
    write_prepared(path, kle, mean, recipe, overwrite=overwrite)


def _seen_from(folder: Path, path: Path) -> str:
    """A path for a command that runs in `folder`, or in one of the copies that PEST++'s agents work in."""
    path = path.expanduser().resolve()
    folder = folder.resolve()
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)
