"""The command's entry point: its subcommands, and one line for any user's mistake."""

import os
import sys
from concurrent.futures import BrokenExecutor
from typing import Annotated, NoReturn

import threadpoolctl
import typer

from cislunar_env import InputError, __version__
from cislunar_env._errors import origin
from cislunar_env.cli._ablate import ablate
from cislunar_env.cli._benchmark import benchmark
from cislunar_env.cli._compare import compare
from cislunar_env.cli._export import export
from cislunar_env.cli._leaderboard import leaderboard
from cislunar_env.cli._orbit import orbit
from cislunar_env.cli._propagate import propagate
from cislunar_env.cli._reproduce import reproduce
from cislunar_env.cli._show import show
from cislunar_env.cli._speed import speed
from cislunar_env.cli._terminal import shown_warnings, tolerate_any_console
from cislunar_env.cli._train import train
from cislunar_env.cli._tune import tune
from cislunar_env.evaluation.workers import ClusterError

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
_RANKING = compare, show, leaderboard, benchmark
for _command in (*_RANKING, train, ablate, tune, orbit, propagate, export, reproduce, speed):
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Does a learned policy keep a spacecraft on an Earth-Moon orbit better than classical control?

    Start with `cislunar compare`, which ranks the shipped agents and the baselines.
    """
    if version or context.invoked_subcommand is None:
        typer.echo(f"cislunar-env {__version__}" if version else context.get_help())
        raise typer.Exit


def _fail(message: object, status: int = 2) -> NoReturn:
    print("error:", *str(message).split(), file=sys.stderr)
    sys.exit(status)


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the command `cislunar`, and exit with its status.

    Args:
        arguments: The words after the command's name. By default they are the program's own.

    Example:
        >>> try:
        ...     main(["--version"])
        ... except SystemExit as stop:
        ...     print("status", stop.code)
        cislunar-env ...
        status 0
    """
    # Matrices here are tiny, and the cores go to worker processes, which inherit these settings.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    tolerate_any_console()
    try:
        with threadpoolctl.threadpool_limits(1), shown_warnings():
            status = app(arguments, prog_name="cislunar", standalone_mode=False)
    except InputError as error:
        _fail(error)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error)
    except ModuleNotFoundError as error:
        if error.name not in ("torch", "stable_baselines3"):
            raise
        _fail(
            f"this needs {error.name}, which is not installed: see the manual's page on "
            "installation"
        )
    except BrokenExecutor:
        _fail("a worker process died, perhaps for lack of memory: try --workers 1", 1)
    except ClusterError as error:
        _fail(error, 1)
    except (KeyboardInterrupt, typer.Abort, EOFError) as error:
        # Typer takes any EOFError for Ctrl-D at a prompt, and these commands have no prompts.
        cause = error if isinstance(error, EOFError) else error.__context__
        if isinstance(cause, EOFError):
            _fail(f"a file or input ended early: EOFError: {cause}, {origin(cause)}")
        sys.exit(130)
    except Exception as error:
        # Typer's usage errors, whose class has moved between its releases.
        if not hasattr(error, "format_message"):
            raise
        _fail(f"{error.format_message()} See --help.")
    sys.exit(status or 0)
