"""Running a subcommand, with one line for any user's mistake."""

import sys
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor
from typing import Annotated, NoReturn

import threadpoolctl
import typer

from cislunar_env import InputError, __version__
from cislunar_env._errors import origin
from cislunar_env.cli._overview import INTRODUCTION, NAMES, command, overview
from cislunar_env.cli._terminal import shown_warnings, tolerate_any_console
from cislunar_env.evaluation.workers import ClusterError


def _top(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        typer.echo(f"cislunar-env {__version__}" if version else overview())
        raise typer.Exit


def _app_of(names: Iterable[str]) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True, help=INTRODUCTION)(_top)
    for name in names:
        app.command()(command(name))
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command, for the tools that list them."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _app_of(NAMES)


def _fail(message: object, status: int = 2) -> NoReturn:
    print("error:", *str(message).split(), file=sys.stderr)
    sys.exit(status)


def run(words: list[str]) -> NoReturn:
    """Only the command that is named is loaded. A mistaken name is held against them all."""
    tolerate_any_console()
    try:
        app = _app_of([words[0]] if words[0] in NAMES else NAMES)
        with threadpoolctl.threadpool_limits(1), shown_warnings():
            status = app(words, prog_name="cislunar", standalone_mode=False)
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
