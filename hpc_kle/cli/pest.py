"""`hpc-kle pest`: the files with which PEST++ and pyEMU calibrate an expansion."""

import os
import shlex
import subprocess
from pathlib import Path
from typing import Any

import click

from hpc_kle.cli import field_options, options
from hpc_kle.errors import InputError
from hpc_kle.formats.atomic import check_target, replacing
from hpc_kle.formats.protected import refuse_input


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
    file, a prior ensemble and the forward command. SOURCE is a saved expansion, a store or a packed store.
    """
    from hpc_kle.cli.sources import Source
    from hpc_kle.formats.exports.pest import input_name, pest_files
    from hpc_kle.formats.parameters import checked_prefix, default_seed

    if flags["tail"] and flags["no_tail"]:
        raise InputError("--tail and --no-tail contradict each other. Leave one out.")
    prefix = checked_prefix(flags["prefix"])
    tails = not flags["no_tail"]
    seed = default_seed(prefix) if flags["seed"] is None else flags["seed"]
    with Source(source, choices) as data:
        kle = data.expansion(**options.given(flags, "modes", "energy"))
        marginal = data.drawing(flags)
        # One field is made now, so that a mistake shows here, and not in the calibration's first run.
        writer = field_options.writer(
            out / flags["field"], kle.grid, "samples", flags, number_lone_layer=False
        )
        kle.sample(1, seed, tail=tails, **marginal)
        case = data.case.id if data.cases else None
    words = ["hpc-kle", "sample", _seen_from(out, source), "--coefficients", input_name(prefix)]
    settings = {
        "case": case,
        "prefix": flags["prefix"] and prefix,
        "modes": kle.n_modes if options.given(flags, "modes", "energy") else None,
        "seed": field_options.seed_text(seed) if tails else None,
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
    forward = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)

    files = pest_files(prefix, kle.coefficients(flags["count"], seed), tails=tails, forward=forward)
    fields = writer.paths(None)
    for field in fields + writer.sidecars(fields):
        refuse_input(field, "Each run would write over it. Read a copy of it, or give --field another name.")
        if field.resolve() in [(out / name).resolve() for name in files]:
            raise InputError(f"Each run would write its field over {field.name}. Give --field another name.")
    for name in files:
        check_target(out / name, overwrite=flags["overwrite"])
    for name, lines in files.items():
        with replacing(out / name, overwrite=flags["overwrite"]) as temporary:
            temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
    click.echo(
        f"{kle.n_modes} coefficients capture {kle.energy:.2%} of the variance. The prior has "
        f"{flags['count']} members of seed {field_options.seed_text(seed)}.\n"
        f"Wrote {', '.join(files)} to {out}\n"
        f"In that folder, run this before the simulator:\n{forward}"
    )


def _seen_from(folder: Path, path: Path) -> str:
    """A path for a command that runs in `folder`, or in one of the copies that PEST++'s agents work in."""
    path = path.expanduser().resolve()
    folder = folder.resolve()
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)
