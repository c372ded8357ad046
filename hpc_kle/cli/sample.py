"""`hpc-kle sample`: realisations, streamed to an HDF5 file or to a simulator's own files."""

import re
import secrets
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpc_kle.cli import field_options, options
from hpc_kle.cli.progress import counted
from hpc_kle.errors import InputError, KLEWarning, warn
from hpc_kle.formats.atomic import check_target
from hpc_kle.formats.parameters import checked_prefix, default_seed
from hpc_kle.formats.paths import check_hdf5_name

if TYPE_CHECKING:
    from hpc_kle.cli.sources import Source
    from hpc_kle.domain import Domain
    from hpc_kle.expansion import Expansion
    from hpc_kle.formats.hdf5.prepared import Prepared
    from hpc_kle.formats.hdf5.samples import Batch
    from hpc_kle.formats.readers.coefficients import Members

# Fields are made and written in batches, whose size bounds the memory. Each batch reads all the modes, so on
# a large grid it grows to _GROWN_FIELDS fields if those fit in _MOST_VALUES.
_USUAL_VALUES = 2**20  # A batch usually has at most this many values.
_MOST_VALUES = 2**24  # A batch that has grown has at most this many values.
_GROWN_FIELDS = 32  # An expansion makes this many fields in one pass over its modes.
_MOST_FIELDS = 1024  # No batch has more fields than this.


@click.command()
@click.argument("source", type=options.PATH)
@options.case
@click.option("--count", "-n", type=options.COUNT, metavar="N", help="How many realisations to draw.")
@field_options.seed("By default a new one, printed; with a kltail, that of `pest`.")
@options.start
@click.option(
    "--coefficients",
    type=options.PATH,
    metavar="FILE",
    help="Coefficients in place of random ones: a .npy file or a table with a row for each field, lines of "
    "name and value, or PEST's .par file.",
)
@field_options.prefix
@click.option(
    "--prepared",
    type=options.PATH,
    metavar="FILE",
    help="The mean and tails from `pest`.  [default: kl_prepared.h5, if it lies beside the coefficients]",
)
@field_options.drawing
@click.option("--tail", is_flag=True, help="Add the variance that the modes leave out, for whole fields.")
@click.option("--no-tail", is_flag=True, help="Add no tail, even if the coefficients come with a kltail.")
@field_options.writing
@options.output(
    "An HDF5 file, whose /samples has the shape (n, x, y, ...), or a file of any format of `export`. "
    "%d stands for a field's number, as in poro_%d.grdecl."
)
def command(source: Path, choices: tuple[str, ...], out: Path, **flags: Any) -> None:
    """Draw realisations, or make the fields of given coefficients.

    SOURCE is a saved expansion, a store or a packed store.
    """
    from hpc_kle.cli.forward import find_prepared, has_tails
    from hpc_kle.cli.sources import Source

    is_export = _check_request(out, flags)
    with Source(source, choices) as data:
        prepared = find_prepared(data, flags, is_export=is_export)
        draw = _Draw.checked(prepared.recipe.modes, flags) if prepared else None
        if prepared and draw and (not draw.tail or has_tails(prepared, draw.seed, draw.tails)):
            paths = _from_prepared(out, data, prepared, draw, flags)
        else:
            kle = data.expansion(**options.given(flags, "modes", "energy"))
            click.echo(f"{kle.grid}\n{kle.n_modes} modes capture {kle.energy:.2%} of the variance.")
            draw = draw or _Draw.checked(kle.n_modes, flags)
            paths = _from_expansion(out, data, kle, draw, flags, is_export=is_export)
    table = flags["coefficients"]
    seed = f"seed {field_options.seed_text(draw.seed)}"
    origin = f"{table or seed}{f' with the tails of {seed}' if table and draw.tail else ''}"
    noun = "realisation" if draw.count == 1 else "realisations"
    click.echo(f"Wrote {draw.count} {noun} of {origin} to {field_options.files_text(paths)}")


def _check_request(out: Path, flags: dict[str, Any]) -> bool:
    """Refuse flags that conflict and an output that cannot be written. Return whether that is an export."""
    from hpc_kle.formats.exports.write import FORMATS

    table = flags["coefficients"]
    if (table is None) == (flags["count"] is None):
        raise InputError("Give either --count (with --seed, to repeat a draw) or --coefficients.")
    if flags["prefix"] is not None and not table:
        raise InputError("--prefix names the coefficients in a file. Give --coefficients, or leave it out.")
    if flags["prepared"] and not table:
        raise InputError("--prepared serves given coefficients. Give --coefficients, or leave it out.")
    if flags["tail"] and flags["no_tail"]:
        raise InputError("--tail and --no-tail contradict each other. Leave one out.")
    is_export = bool(flags["format"]) or any(out.suffix.lower() in kind.suffixes for kind in FORMATS.values())
    if not is_export:
        if unused := options.given(flags, "name", "fill"):
            raise InputError(f"{out} would hold HDF5, which has no use for --{min(unused)}. Give --format.")
        check_hdf5_name(out)
        check_target(out, overwrite=flags["overwrite"])
    return is_export


@dataclass(frozen=True)
class _Draw:
    """The fields that were asked for: those of given `members`, or else random ones."""

    count: int
    seed: int | tuple[int, ...]
    start: int
    tail: bool
    members: "Members | None"

    @classmethod
    def checked(cls, n_modes: int, flags: dict[str, Any]) -> "_Draw":
        table = flags["coefficients"]
        start = flags["start"] or 0
        seed = secrets.randbits(32) if flags["seed"] is None else flags["seed"]
        if table is None:
            return cls(flags["count"], seed, start, flags["tail"], None)
        from hpc_kle.formats.readers.coefficients import read_members

        truncated = bool(options.given(flags, "modes", "energy"))
        members = read_members(table, n_modes, flags["prefix"], truncated=truncated)
        count = len(members.xi)
        numbered = members.tails is not None
        tail = flags["tail"] or (numbered and not flags["no_tail"])
        if flags["seed"] is not None and not tail and not numbered:
            raise InputError(
                "Beside --coefficients, --seed chooses only the tails. Add --tail, or leave it out."
            )
        if tail and members.names and count > 1 and len(set(members.tails or ())) == 1:
            warn(
                f"All {count} members of {table} have the same tail, so as an ensemble their spread is too "
                "narrow. Start from the prior ensemble of `hpc-kle pest`, which gives each its own."
            )
        if numbered:  # a tail's number must always give the same tail
            seed = default_seed(checked_prefix(flags["prefix"])) if flags["seed"] is None else seed
        elif tail and flags["seed"] is None:
            warn(
                "Without --seed, each call draws new tails, so the same coefficients give another field. "
                "That ruins a calibration and its finite differences. Give --seed, or a parameter kltail."
            )
        elif tail and members.names not in (None, [str(start + row) for row in range(count)]):
            warn(
                f"The members of {table} get their tails by their rows, and not by their names. Dropping "
                "one changes the fields of those below it. Give each its own tail in a column kltail."
            )
        return cls(count, seed, start, tail, members)

    @property
    def tails(self) -> Sequence[int]:
        """The number of each field's tail."""
        return (self.members and self.members.tails) or range(self.start, self.start + self.count)

    def batches(self, grid: "Domain", make: Callable[[slice], "Batch"]) -> Iterator["Batch"]:
        """What `make` gives for a few of the fields at a time."""
        size = _batch_size(grid)
        for first in counted(range(0, self.count, size), self.count, size):
            with warnings.catch_warnings():
                if first:
                    warnings.simplefilter("ignore", KLEWarning)  # the first batch has given them all
                made = make(slice(first, min(first + size, self.count)))
            yield made

    def batch(self, kle: "Expansion", marginal: dict[str, Any], some: slice) -> "Batch":
        """Some of the fields, for the `marginal` arguments mean, log and transform."""
        from hpc_kle.expansion import member_fields

        if self.members is None:
            n = some.stop - some.start
            start = self.start + some.start
            fields = kle.sample(n, self.seed, start=start, tail=self.tail, **marginal)
            return kle.coefficients(n, self.seed, start), fields
        xi = self.members.xi[some]
        if not self.tail:
            return xi, kle.field(xi, **marginal)
        return xi, member_fields(kle, xi, self.seed, self.tails[some], **marginal)


def _batch_size(grid: "Domain") -> int:
    cells = grid.mask.size
    return max(1, min(_MOST_FIELDS, _USUAL_VALUES // cells), min(_GROWN_FIELDS, _MOST_VALUES // cells))


def _from_prepared(
    out: Path, data: "Source", prepared: "Prepared", draw: _Draw, flags: dict[str, Any]
) -> list[Path]:
    """Write the fields of given coefficients, whose mean and tails were prepared."""

    def make(some: slice) -> "Batch":
        assert draw.members
        xi = draw.members.xi[some]
        values = prepared.fields(data.stored_modes, xi, draw.tails[some] if draw.tail else None)
        return xi, data.grid.unpack(values)

    with field_options.refusing_overflow(), warnings.catch_warnings():
        for message in prepared.recipe.warnings:
            warnings.filterwarnings("ignore", re.escape(message), KLEWarning)
        return _export(out, data.grid, draw, draw.batches(data.grid, make), flags)


def _from_expansion(
    out: Path, data: "Source", kle: "Expansion", draw: _Draw, flags: dict[str, Any], *, is_export: bool
) -> list[Path]:
    """Write any fields. This sets up the kriging and the tail's generator, as far as they are needed."""
    from hpc_kle.expansion import ENOUGH

    marginal = data.drawing(flags)
    if kle.energy < ENOUGH and not draw.tail and not flags["no_tail"]:
        note = f"Note: these fields hold under {ENOUGH:.0%} of the variance. Add --tail for whole fields."
        click.echo(note, err=True)
    field_options.show_median(kle, marginal)
    passes = -(-draw.count // _batch_size(kle.grid)) * (1 + draw.tail)  # over the modes
    batches = draw.batches(kle.grid, partial(draw.batch, data.for_passes(kle, passes), marginal))
    with field_options.refusing_overflow():
        if is_export:
            return _export(out, kle.grid, draw, batches, flags)
        return _write_hdf5(out, kle, draw, batches, marginal, overwrite=flags["overwrite"])


def _write_hdf5(
    out: Path,
    kle: "Expansion",
    draw: _Draw,
    batches: Iterator["Batch"],
    marginal: dict[str, Any],
    *,
    overwrite: bool,
) -> list[Path]:
    from hpc_kle.formats.hdf5.samples import write_samples

    attrs = {"start": draw.start, "log": marginal["log"] or "", "energy": kle.energy, "tail": draw.tail}
    attrs |= {"seed": draw.seed} if draw.tail or not draw.members else {}
    attrs |= {"transform": text} if (text := marginal["transform"]) else {}
    lists = {"members": draw.members.names, "tails": draw.members.tails} if draw.members else {}
    write_samples(out, kle, draw.count, batches, overwrite=overwrite, lists=lists, **attrs)
    return [out]


def _export(
    out: Path, grid: "Domain", draw: _Draw, batches: Iterator["Batch"], flags: dict[str, Any]
) -> list[Path]:
    from hpc_kle.formats.exports.names import Labels, has_pattern, member_labels

    writer = field_options.writer(out, grid, "samples", flags, number_lone_layer=False)
    labels: Labels | None = range(draw.start, draw.start + draw.count)
    if draw.count == 1 and not has_pattern(out):
        labels = None
    elif draw.members and draw.members.names:
        labels = member_labels(draw.members.names, flags["coefficients"])
    return writer.write((field for _, fields in batches for field in fields), labels)
