"""Options, and types of options, that the commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from hpc_kle.formats.paths import as_path
from hpc_kle.formats.readers import GRID_OPTIONS

Decorator = Callable[[Any], Any]


class _UserPath(click.Path):
    """A path by the same rules as in Python."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        name = param.get_error_hint(ctx).strip("'[]").split("'")[0] if param and ctx else "A path"
        return as_path(name, value)


PATH = _UserPath()
COUNT = click.IntRange(min=1)


class Numbers(click.ParamType):
    """One number, or a list such as 0.3,0.1 or 64x32."""

    name = "numbers"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            values = [float(word) for word in re.split(r"\s*[,x×\s]\s*", value.lower().strip("[]() "))]
        except ValueError:
            self.fail(f"{value!r} is not a number, or a list of them such as 64,32.", param, ctx)
        return values if len(values) > 1 else values[0]


class Column(click.ParamType):
    """A table's column by its name or number, or none. With `constant`, also a decimal for all rows."""

    name = "column"

    def __init__(self, *, constant: bool = False) -> None:
        self.constant = constant

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if re.fullmatch(r"\d{1,9}", value):
            return int(value)
        if self.constant and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", value.lower()):
            return float(value)
        return False if value.lower() in ("none", "false") else value


class Codes(Numbers):
    """Numbers that stand for no value, or none."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return [] if value.lower().strip("[] ") in ("none", "") else super().convert(value, param, ctx)


class ZoneKernel(click.ParamType):
    """A zone's number and keys for its kernel, such as '2 kernel=matern length=0.3,0.1'."""

    name = "zone's kernel"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts = re.fullmatch(r"\s*([-+]?\d{1,16})[\s:]+(\w+\s*=.*)", value)
        if parts is None:
            self.fail(f"{value!r} is not of the form '2 kernel=matern length=0.3,0.1'.", param, ctx)
        return int(parts[1]), kernel_keys(parts[2], param)


def kernel_keys(text: str, param: click.Parameter | None = None) -> dict[str, Any]:
    """The keys in a text such as 'kernel=matern length=0.3,0.1'. It has none if it begins otherwise."""
    before, *words = re.split(r"(?:^|[\s,]+)(\w+)\s*=\s*", text.strip().rstrip(","))
    keys = {} if before else {key.lower(): own for key, own in zip(words[::2], words[1::2], strict=True)}
    return keys | {key: Numbers().convert(keys[key], param, None) for key in keys if key != "kernel"}


def numbers(flag: str, text: str) -> Decorator:
    """An option that takes one number or one for each axis."""
    return click.option(flag, type=Numbers(), metavar="X[,Y,Z]", help=text)


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def output(text: str) -> Decorator:
    """--out and --overwrite."""
    return together(
        click.option("--out", "-o", type=PATH, metavar="FILE", required=True, help=text),
        click.option("--overwrite", is_flag=True, help="Replace files that exist."),
    )


def given(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: options[name] for name in names if options[name] is not None and options[name] is not False}


def given_for_grid(options: dict[str, Any]) -> dict[str, Any]:
    """Those keywords of `read_grid` that the user set."""
    return given(options, *GRID_OPTIONS)


grid = together(
    numbers("--shape", "Cells along each axis."),
    numbers("--spacing", "Cell size, where the mask file has none."),
    numbers("--extent", "Box size, in place of --spacing.  [default: 1]"),
    numbers("--origin", "The box's lower corner, where the mask file has none.  [default: 0]"),
    click.option("--rotation", type=float, help="Degrees counter-clockwise, where the mask file has none."),
    click.option("--crs", help="The coordinate system, such as EPSG:25832, or local."),
    click.option("--order", metavar="NAME", help="Of a bare text array: map (default) or eclipse."),
    click.option(
        "--active", metavar="RULE", help="Which values are active: nonzero (default), positive or valid."
    ),
    click.option("--distances", metavar="RULE", help="Read any model as a mesh: layers or true."),
    click.option("--invert", is_flag=True, help="Swap active and inactive cells."),
)
kernel = together(
    click.option("--kernel", required=True, metavar="NAME"),
    numbers("--length", "Correlation length, or one for each principal axis."),
    numbers("--angle", "Degrees counter-clockwise from x; three angles in 3-D."),
    click.option(
        "--azimuth", type=float, help="In place of --angle: degrees clockwise from north, on the map."
    ),
    click.option("--dip", type=float, help="Degrees above the horizontal, as in GSLIB; negative is down."),
    click.option("--variance", type=float, help="[default: 1]"),
    click.option("--nugget", type=float, help="Uncorrelated variance on top.  [default: 0]"),
)
trend_and_zones = together(
    click.option(
        "--trend",
        multiple=True,
        metavar="NAME|FILE",
        help="An unknown term of the mean: constant, linear, zones or a file on the grid. Repeatable.",
    ),
    click.option(
        "--scale",
        multiple=True,
        metavar="NUMBER|FILE",
        help="Multiplies the standard deviation, cell by cell. Repeat it for layers, from the top.",
    ),
    click.option(
        "--zones",
        multiple=True,
        type=PATH,
        metavar="FILE",
        help="Whole numbers on the grid, which mark independent zones. Repeat it for layers, from the top.",
    ),
)
COLUMNS: tuple[str, ...] = ("x", "y", "z", "layer", "depth", "value", "error", "missing")
COLUMNS += ("flag", "lower", "upper", "top", "bottom", "last_layer", "average", "well")
table = together(
    click.option("--data", type=PATH, metavar="FILE", help="A table of measurements."),
    click.option("--data-x", type=Column(), help="Its column of x, by name or by number from 1."),
    click.option("--data-y", type=Column(), help="Its column of y, or none."),
    click.option("--data-z", type=Column(), help="Its column of z, or none."),
    click.option(
        "--data-layer", type=Column(), help="In place of z, its column of layers, from 1 at the top."
    ),
    click.option(
        "--data-depth", type=Column(), help="In place of z, its column of depths, which are minus z."
    ),
    click.option("--data-value", type=Column(), help="Its column of values."),
    click.option(
        "--data-error",
        type=Column(constant=True),
        help="Its column of standard deviations, a decimal such as 1.0 for all rows, or none.",
    ),
    click.option("--data-missing", type=Codes(), help="Numbers that stand for no value, or none."),
    click.option("--data-flag", type=Column(), help="Its column of < and >, which mark values as limits."),
    click.option("--data-lower", type=Column(), help="Its column of lower bounds."),
    click.option("--data-upper", type=Column(), help="Its column of upper bounds."),
    click.option("--data-top", type=Column(), help="Its column of the elevations where screens start."),
    click.option("--data-bottom", type=Column(), help="Its column of the elevations where they end."),
    click.option("--data-last-layer", type=Column(), help="Its column of each screen's lowest layer."),
    click.option("--data-average", metavar="NAME", help="What the screens measure: arithmetic or geometric."),
    click.option("--data-well", type=Column(), help="Its column of the wells' names."),
)
data = together(
    table,
    click.option("--kriging", metavar="NAME", help="simple (default), or ordinary for an unknown mean."),
)
case = click.option(
    "--case",
    "choices",
    multiple=True,
    metavar="ID|KEY=VALUE",
    help="Choose from a store by the start of an id, or by job keys such as length=0.1. May be repeated.",
)
start = click.option(
    "--start", type=click.IntRange(0), metavar="I", help="Number of the first mode or realisation."
)
