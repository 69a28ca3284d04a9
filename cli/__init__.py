"""The `arrival-mhe` command."""

import os
import sys
import warnings
from typing import Annotated

import typer

from arrival_mhe import SolverError, __version__
from arrival_mhe.cli.arguments import ListCommand
from arrival_mhe.cli.bench import bench
from arrival_mhe.cli.estimate import estimate
from arrival_mhe.cli.example import example
from arrival_mhe.cli.study import study
from arrival_mhe.cli.tune import tune

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command()(estimate)
app.command()(example)
app.command()(tune)
app.command(cls=ListCommand)(study)
app.add_typer(bench, name="bench")


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Moving horizon estimation with interchangeable arrival costs."""
    if version:
        print(__version__)
        raise typer.Exit


def main() -> None:
    """Run the command. A fault in the user's input ends in one message, without a traceback."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        app()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ValueError, TypeError, OSError, ImportError, SolverError, MemoryError) as error:
        sys.exit(_message(error))


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        cause = f"{error.filename}: {error.strerror}"
    else:
        cause = str(error) or type(error).__name__
    notes = getattr(error, "__notes__", ())  # Python sets this only with the first note
    return " ".join(["error:", cause, *notes])
