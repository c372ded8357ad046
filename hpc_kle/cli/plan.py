"""hpc-kle plan"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from hpc_kle.cli.options import PATH
from hpc_kle.errors import format_bytes

if TYPE_CHECKING:
    from hpc_kle.model import Model

_SHORT_TABLE = 40


@click.command("plan")
@click.argument("path", metavar="JOB", type=PATH)
@click.option("--all", "every", is_flag=True, help=f"List every case, not only the first {_SHORT_TABLE}.")
@click.option("--analysis", metavar="MODULE:FUNCTION", help="As for `run`.")
def command(path: Path, every: bool, analysis: str | None) -> None:
    """Check a job, and show its cases, memory and disk."""
    from hpc_kle.batch.job import Survey, forecast, load_job
    from hpc_kle.batch.slurm.options import job_settings
    from hpc_kle.batch.text import all_keys, shared_keys, text_table, varying_keys
    from hpc_kle.runtime.resources import available_memory

    job = load_job(path, analysis)
    limit = None if every else _SHORT_TABLE
    job_settings(job)  # refuses a bad [slurm] table
    params = list(job.params().values())
    keys = varying_keys(params)
    survey = Survey(job.cases.values())
    shown = list(job.cases.values())[:limit]
    costs = list(map(survey.cost, shown))
    counts = [_counts(case.model) for case in job.cases.values()]
    counted = all_keys(counts)
    rows = [
        [
            case.id,
            *map(case.params.get, keys),
            *map(count.get, counted),
            f"{'~' if case.request.energy else ''}{entry.modes}",
            format_bytes(entry.memory),
            format_bytes(entry.disk),
        ]
        for case, count, entry in zip(shown, counts, costs, strict=False)
    ]
    click.echo(f"{job.grid_table(limit)}\n\n{shared_keys(params)}")
    click.echo(
        text_table(["id", *keys, *counted, "n_modes", "memory", "disk"], rows, more=len(params) - len(rows))
    )
    peak = max(survey.peak_memory(), *(entry.memory for entry in costs))
    free = available_memory()
    repeats = f" ({job.duplicates} duplicates dropped)" if job.duplicates else ""
    click.echo(f"\nCases: {len(params)}{repeats}")
    click.echo(f"Peak memory per rank: {format_bytes(peak)} ({format_bytes(free)} is available here)")
    click.echo(f"Disk: {format_bytes(survey.disk())}")
    if any(case.request.energy for case in job.cases.values()):
        click.echo("Where a case gives `energy`, its modes (~), memory and disk are guesses.")
    if any(case.analysis for case in job.cases.values()):
        click.echo("The memory and disk leave out what the analysis itself needs and returns.")
    if note := forecast(job.cases.values()):
        click.echo(note, err=True)
    if peak > free:
        click.echo("Warning: the largest case does not fit the memory of this machine.", err=True)


def _counts(model: "Model") -> dict[str, int]:
    """The data in active cells, and the zones, of a model that has any."""
    counts = {"n_data": len(model.observations.data)} if model.observations else {}
    return counts | ({} if model.labels is None else {"n_zones": len(model.kernels)})
