"""`hpc-kle solve`: one case from flags."""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from hpc_kle.cli import options
from hpc_kle.errors import InputError
from hpc_kle.formats.atomic import check_target
from hpc_kle.formats.paths import check_hdf5_name

_SOLVE_KEYS = ("modes", "energy", "tol", "solver", "threads")
COLUMNS_AS_FLAGS = "As flags, such choices are written --data-value K, --data-z none or --data-missing -1."


class WithKernelFlags(click.Command):
    """Adds a flag for each parameter of a built-in kernel. It does so late, as listing them imports NumPy."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        from hpc_kle.kernels.registry import KERNELS, PARAMETERS

        place = 1 + next(i for i, param in enumerate(self.params) if param.name == "nugget")
        for key in sorted({*PARAMETERS} - {param.name or "" for param in self.params}):
            takers = " and ".join(name for name, cls in KERNELS.items() if key in cls.parameters())
            self.params.insert(
                place, click.Option([f"--{key}"], type=float, help=f"A parameter of {takers}.")
            )
        own = ", or module:function" * any(param.name == "modes" for param in self.params)  # `fit` takes none
        next(p for p in self.params if p.name == "kernel").help = f"{', '.join(KERNELS)}{own}."
        return super().get_params(ctx)


@click.command(cls=WithKernelFlags, context_settings={"allow_extra_args": True})
@click.option(
    "--mask",
    multiple=True,
    default=["box"],
    metavar="FILE|NAME",
    help="A mask file, or box (default), l-shape or circular-cutout. Repeat it for layers, from the top.",
)
@options.grid
@options.kernel
@click.option("--modes", type=float, metavar="M", help="How many modes; beside --energy, the most.")
@click.option("--energy", type=float, help="Share of the variance to capture, such as 0.95.")
@click.option(
    "--tol",
    type=float,
    help="Residual, relative to the largest eigenvalue; 1e-4 is ample for fields.  "
    "[default: 1e-10, or 1e-6 on a mesh]",
)
@click.option("--solver", metavar="NAME", help="auto (default), arpack, block or dense.")
@click.option("--threads", type=int, help="[default: 1]")
@options.data
@options.trend_and_zones
@click.option(
    "--zone-kernel",
    multiple=True,
    type=options.ZoneKernel(),
    metavar="'ZONE KEY=VALUE ...'",
    help="How a zone's kernel differs from --kernel, as in '2 kernel=matern length=0.3,0.1'. Repeatable.",
)
@click.option("--compact", is_flag=True, help="Write the modes in their short form, if the route has one.")
@options.output("The HDF5 file to write, which hk.load, sample, export and plot read.")
def command(mask: tuple[str, ...], kernel: str, out: Path, overwrite: bool, **flags: Any) -> None:
    """Solve one case and save its expansion."""
    from hpc_kle.batch.job import single_model
    from hpc_kle.eigen.plan import plan_ahead
    from hpc_kle.eigen.request import Request
    from hpc_kle.formats.hdf5.expansion import require_disk
    from hpc_kle.formats.readers.read import read_grid
    from hpc_kle.kernels.registry import PARAMETERS

    refuse_extra_words()
    if len(zone_kernels := dict(flags["zone_kernel"])) < len(flags["zone_kernel"]):
        raise InputError("--zone-kernel names a zone twice. Give all of a zone's keys in one.")
    keys = {"kernel": kernel, **options.given(flags, *PARAMETERS), **input_keys(flags)}
    grid = read_grid(mask if mask[1:] else mask[0], **options.given_for_grid(flags))
    click.echo(grid)
    model = single_model(grid, keys, zone_kernels, COLUMNS_AS_FLAGS)
    click.echo(model.kernel or "\n".join(f"Zone {label}: {each}" for label, each in model.kernels.items()))
    if model.observations:
        trend = f" with the trend {model.trend}" if model.trend else ""
        click.echo(f"{model.observations.data}, {model.method} kriging{trend}")
    request = Request.for_cells(grid, **options.given(flags, *_SOLVE_KEYS))
    _check_output(out, overwrite)
    size = 8 * grid.n_active * (request.modes or 0)
    if request.energy is None and not flags["compact"] and size > shutil.disk_usage(out.parent).free:
        require_disk(out, size, has_compact_form=plan_ahead(model, request).compact < size)

    from hpc_kle.expansion import modes_of
    from hpc_kle.solving import solve_model  # last, since it loads Numba

    kle = solve_model(model, request, progress=True)
    kle.save(out, overwrite=overwrite, compact=flags["compact"])
    if flags["compact"] and modes_of(kle).stored() is None:
        click.echo("Note: this route gives no compact form, so the file holds the modes in full.", err=True)
    click.echo(f"{kle.n_modes} modes capture {kle.energy:.2%} of the variance: {kle.info}\nWrote {out}")


def refuse_extra_words() -> None:
    """Refuse words that belong to no option, which usually come from spaces within a list."""
    if extra := click.get_current_context().args:
        raise click.UsageError(
            f"Unexpected {extra[0]!r}. Join an option's values with commas: --shape 64,32."
        )


def _check_output(out: Path, overwrite: bool) -> None:
    """Find out before the solve whether its result can be written."""
    check_hdf5_name(out)
    check_target(out, overwrite=overwrite)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out.parent).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in the folder {out.parent}: {error.strerror}. Change --out."
        ) from None


def input_keys(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags for data, a trend, a scale and zones, as a job's keys."""
    keys = {
        key: flags[key] for key in ("kriging", "trend", "scale", "zones") if flags.get(key) not in (None, ())
    }
    columns = {key: flags[f"data_{key}"] for key in options.COLUMNS if flags[f"data_{key}"] is not None}
    if flags["data"]:
        keys["data"] = {"file": flags["data"], **columns}
    elif columns:
        raise InputError(f"--data-{next(iter(columns))} describes a table, but there is none. Give --data.")
    with suppress(ValueError):
        (word,) = flags["scale"]
        keys["scale"] = float(word)
    return keys
