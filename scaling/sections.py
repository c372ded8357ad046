"""A benchmark is a few named sections, each of which yields the rows of one Markdown table."""

import platform
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from typing import Any

import click
from threadpoolctl import threadpool_limits

import hpc_kle as hk

Rows = Iterator[dict[str, Any]]


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}" if value >= 1e-4 else f"{value:.1e}"


def run_sections(sections: Mapping[str, Callable[[bool], Rows]], names: tuple[str, ...], quick: bool) -> None:
    """Print the named sections' tables, or all of them, row by row, with one thread unless one says so."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "rocket-fft"))
    click.echo(f"Python {platform.python_version()}, {libraries}")
    hk.solve(hk.Grid(400), hk.Exponential(0.1), 5, solver="block")  # loads the compiled code
    with threadpool_limits(1):
        for name in names or sections:
            click.echo(f"\n## {name}\n\n{(sections[name].__doc__ or '').splitlines()[0]}\n")
            for number, row in enumerate(sections[name](quick)):
                if number == 0:
                    click.echo(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
                click.echo(f"| {' | '.join(map(_cell, row.values()))} |")


def command(sections: Mapping[str, Callable[[bool], Rows]], summary: str | None) -> click.Command:
    """The command line of a benchmark."""

    @click.command(help=summary)
    @click.argument("names", nargs=-1, type=click.Choice(list(sections)))
    @click.option("--quick", is_flag=True, help="Tiny sizes: this checks the script, and measures nothing.")
    def main(names: tuple[str, ...], quick: bool) -> None:
        run_sections(sections, names, quick)

    return main
