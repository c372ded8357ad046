"""hpc-kle status"""

from pathlib import Path

import click

from hpc_kle.batch.process import collector_paused
from hpc_kle.cli.options import PATH

_SHORT_TABLE = 100


@click.command("status")
@click.argument("path", metavar="STORE", type=PATH)
@click.option("--json", "json_", is_flag=True, help="Print the counts and every case as JSON.")
@click.option("--csv", "csv_", is_flag=True, help="Print every case as CSV.")
@click.option("--all", "every", is_flag=True, help=f"List every case, not only the first {_SHORT_TABLE}.")
@click.option("--update-index", is_flag=True, help="First bring store.h5 up to date, for plain h5py.")
@collector_paused()
def command(path: Path, json_: bool, csv_: bool, every: bool, update_index: bool) -> None:
    """Show the cases of a store, even while a run is going."""
    from hpc_kle.batch.slurm.client import queue_state
    from hpc_kle.batch.store.contents import read_contents
    from hpc_kle.batch.store.index import refresh_index
    from hpc_kle.batch.store.layout import Layout
    from hpc_kle.batch.store.tables import as_csv, as_json, case_table

    if json_ and csv_:
        raise click.UsageError("Give either --json or --csv, not both.")
    store = read_contents(path)
    if update_index and not store.packed:
        refresh_index(Layout(store.path), store.records)
    counts = store.counts()
    queued = None if csv_ else queue_state(store.path)
    problems = store.geometry_problems()
    if json_:
        notes = {"slurm": queued and vars(queued), "problems": problems}
        click.echo(as_json(store.records, counts | {key: note for key, note in notes.items() if note}))
    elif csv_:
        click.echo(as_csv(store.records).encode(errors="surrogateescape"), nl=False)  # UTF-8 on Windows too
    else:
        click.echo(case_table(store.records, None if every else _SHORT_TABLE))
        click.echo(", ".join(f"{count} {state}" for state, count in counts.items()))
        if queued:
            click.echo(f"SLURM job {queued.job}: {queued.state}\nLog: {queued.log}")
    for problem in problems:
        click.echo(f"Warning: {problem} Run the job of its cases again, which mends it.", err=True)
