"""Whether `sample` can make its fields from the file that `pest` has prepared."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from hpc_kle._version import __version__
from hpc_kle.cli.field_options import seed_text
from hpc_kle.cli.sources import Source, read_mean
from hpc_kle.errors import KLEWarning
from hpc_kle.formats.hdf5.digests import files_are_same, values_digest
from hpc_kle.formats.hdf5.prepared import Prepared, prepared_name
from hpc_kle.formats.parameters import checked_prefix


def find_prepared(data: Source, flags: dict[str, Any], *, is_export: bool) -> Prepared | None:
    """The prepared file, if there is one and it was made from this source with these flags."""
    if flags["coefficients"] is None or data.kind == "samples":
        return None
    path = flags["prepared"] or flags["coefficients"].parent / prepared_name(checked_prefix(flags["prefix"]))
    if not flags["prepared"] and not path.exists():
        return None
    prepared = Prepared(path)
    problem = _difference(prepared, data, flags) if is_export else "serves only the formats of `export`"
    return prepared if _usable(path, problem) else None


def has_tails(prepared: Prepared, seed: int | tuple[int, ...], numbers: Sequence[int]) -> bool:
    """Whether these tails of a seed were prepared."""
    recipe = prepared.recipe
    problem = ""
    if max(numbers) >= recipe.tails:
        problem = f"has no tail {max(numbers)}"
    elif seed_text(seed) != seed_text(recipe.seed):
        problem = "was made with another --seed"
    return _usable(prepared.path, problem)


def _usable(path: Path, problem: str) -> bool:
    if problem:
        note = f"Note: {path} {problem}, so this run goes the slow way. `hpc-kle pest` prepares that file."
        click.echo(note, err=True)
    return not problem


def _difference(prepared: Prepared, data: Source, flags: dict[str, Any]) -> str:
    """How the run differs from what was prepared, apart from its tails. It is empty if it does not."""
    recipe = prepared.recipe
    if recipe.version != __version__:
        return f"was made by hpc-kle {recipe.version}"
    if recipe.expansion != data.digest():
        return f"was made from another expansion than {data.path}"
    if flags["energy"] is not None:
        return f"goes by --modes {recipe.modes}, and not by --energy"
    transform = flags["transform"]
    if transform != recipe.transform:  # it may be another spelling
        from hpc_kle.transform_text import transform_text

        transform = transform_text(transform)
    modes = len(data.modes) if flags["modes"] is None else flags["modes"]
    for name, value in {"modes": modes, "log": flags["log"], "transform": transform}.items():
        if value != getattr(recipe, name):
            return f"was made with another --{name}"
    return "" if _same_mean(prepared, data, flags["mean"] or ("0",)) else "was made with another --mean"


def _same_mean(prepared: Prepared, data: Source, words: tuple[str, ...]) -> bool:
    """Whether the mean has the same values. It is read only if its files differ."""
    record = prepared.recipe.mean_files
    if record["files"] and files_are_same(words, record):
        return True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KLEWarning)  # `pest` has given them, or the slow way will
        same = values_digest(read_mean(words, data.grid)) == prepared.recipe.mean
    if same and record["files"]:
        note = "Note: the files of --mean have changed, but its values have not. Reading them takes time."
        click.echo(note, err=True)
    return same
