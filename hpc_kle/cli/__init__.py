"""The `hpc-kle` command. Each subcommand is `command` in the module of its name.

`init`, `plan`, `run`, `submit`, `status` and `pack` serve sweeps. `solve`, `sample`, `export`, `plot` and
`pest` work on single expansions. They share `options` and `field_options` (common flags), `sources` (reading
a file or a store's case), `forward` (using what `pest` has prepared) and `progress`. This file finds the
subcommand, and turns errors into one line and an exit code.

Subcommands import the numerical code inside their functions, so that `--help` starts quickly.
"""

import io
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from hpc_kle._version import __version__
from hpc_kle.batch.process import BAD_INPUT, FAILED, NO_ROOM, STOPPED
from hpc_kle.errors import ConvergenceError, InputError, did_you_mean
from hpc_kle.formats.protected import protecting_inputs

COMMANDS = (
    "init",
    "plan",
    "run",
    "submit",
    "status",
    "pack",
    "fit",
    "solve",
    "sample",
    "export",
    "plot",
    "pest",
)
_KEEP_STORES = ("plan", "run", "submit", "status")  # these read a store's files, and write them again


class _Program(click.Group):
    """Loads subcommands on demand, and turns errors and warnings into single lines and exit codes."""

    def main(self, *args: Any, **options: Any) -> Any:
        # On Windows, output that goes to a file or a pipe has an encoding that lacks most letters.
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().main(*args, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return import_module(f"{__name__}.{cmd_name}").command
        if ctx.resilient_parsing or cmd_name.startswith("-"):
            return None
        ctx.fail(f"There is no command {cmd_name!r}. {did_you_mean(cmd_name, COMMANDS)}")

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except InputError as error:
            message = str(error)
            code = BAD_INPUT
        except ConvergenceError as error:
            message = str(error)
            code = FAILED
        except MemoryError as error:
            message = f"Out of memory. Ask for fewer modes or cells. {error}"
            code = FAILED
        except BrokenPipeError:
            raise  # click ends quietly, as `| head` expects
        except OSError as error:
            message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
            code = FAILED if error.errno in NO_ROOM else BAD_INPUT
        except KeyboardInterrupt:
            message = "Interrupted."
            code = STOPPED
        click.echo(f"Error: {message}", err=True)
        ctx.exit(code)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="hpc-kle")
def main() -> None:
    """Karhunen-Loève expansions and conditioned random fields on grids and meshes, and sweeps of them.

    Exit codes: 0 all done, 1 some case failed, 2 bad input, 75 stopped early and resumable.
    """
    context = click.get_current_context()
    if context.invoked_subcommand not in _KEEP_STORES:
        context.with_resource(protecting_inputs())
