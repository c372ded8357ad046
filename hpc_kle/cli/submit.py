"""hpc-kle submit"""

from pathlib import Path
from shlex import quote
from typing import Any

import click

from hpc_kle.batch.process import require_unix
from hpc_kle.cli.options import COUNT, PATH

_SHORT_TABLE = 20


@click.command("submit")
@click.argument("path", metavar="JOB", type=PATH)
@click.option("--out", type=PATH, metavar="STORE", help="[default: results/JOB's name]")
@click.option("--dry-run", is_flag=True, help="Print the batch script, and write and submit nothing.")
@click.option(
    "--profile",
    type=PATH,
    metavar="FILE",
    help="A site profile. [default: $HPC_KLE_PROFILE, or ~/.config/hpc-kle/slurm.toml]",
)
@click.option("--analysis", metavar="MODULE:FUNCTION", help="As for `run`.")
@click.option("--timeout", type=float, metavar="SECONDS", help="As for `run`: the limit of each case.")
@click.option("--nodes", type=COUNT, metavar="N", help="Nodes. [default: 1]")
@click.option("--tasks-per-node", type=COUNT, metavar="N", help="Ranks on each node. [default: 1]")
@click.option("--cpus-per-task", type=COUNT, metavar="N", help="CPUs, and so threads, of each rank.")
@click.option("--time", metavar="HH:MM:SS", help="The time limit of each round.")
@click.option("--memory", metavar="SIZE", help="Per node, such as 8G. [default: from the estimate]")
@click.option("--partition", metavar="NAME", help="The partition.")
@click.option("--account", metavar="NAME", help="The account to charge.")
@click.option("--qos", metavar="NAME", help="The quality of service.")
@click.option("--mpi", metavar="TYPE", help="For srun --mpi: pmi2 with MPICH, pmix with Open MPI.")
@click.option("--array", type=COUNT, metavar="K", help="Share the cases among K array tasks, without MPI.")
@click.option("--array-limit", type=COUNT, metavar="N", help="Run at most N of those tasks at a time.")
@click.option("--grace", type=COUNT, metavar="SECONDS", help="Stop this long before the time limit.")
@click.option("--setup", multiple=True, metavar="LINE", help="A shell line to run first. Repeatable.")
@click.option("--sbatch", multiple=True, metavar="NAME[=VALUE]", help="Another sbatch option. Repeatable.")
def command(path: Path, out: Path | None, dry_run: bool, profile: Path | None, **flags: Any) -> None:
    """Queue a sweep with SLURM.

    Flags override the job's [slurm] table, which overrides the site profile.
    """
    require_unix()
    from hpc_kle.batch.job import forecast
    from hpc_kle.batch.slurm.options import checked_settings, find_profile
    from hpc_kle.batch.slurm.submit import draft, submit

    overrides = {key: flags.pop(key) for key in ("analysis", "timeout")}
    pairs = (option.partition("=") for option in flags["sbatch"])
    flags["sbatch"] = {name: value if equals else True for name, equals, value in pairs}
    given = checked_settings({key: value for key, value in flags.items() if value is not None}, "The flags")
    profile = find_profile(profile)
    prepared = draft(path, out, profile, given, **overrides)
    if note := forecast(prepared.job.cases.values()):
        click.echo(note, err=True)
    if dry_run:
        click.echo(prepared.script, nl=False)
        return
    click.echo(prepared.job.grid_table(_SHORT_TABLE), err=True)
    job_id = submit(prepared)
    store = prepared.submission.store
    if job_id is None:
        click.echo(f"All {len(prepared.job.cases)} cases are done in {store}, so nothing was submitted.")
        return
    click.echo(f"Submitted job {job_id}, with {prepared.left} of {len(prepared.job.cases)} cases to solve.")
    if profile:
        click.echo(f"Profile: {profile}")
    click.echo(f"Script:  {prepared.submission.script}\nLog:     {prepared.log}")
    click.echo(f"Follow:  hpc-kle status {quote(str(store))}")
    first_log = prepared.submission.log(0 if prepared.options.array else None)
    click.echo(f"         tail -F {quote(str(first_log))}")
    click.echo(f"Cancel:  scancel {job_id}")
