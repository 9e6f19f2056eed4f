"""The command's entry point. It answers a call for help before it loads anything slow."""

import os
import sys
from typing import NoReturn

from cislunar_env.cli._overview import overview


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
    words = sys.argv[1:] if arguments is None else arguments
    if not words or words[0] in ("-h", "--help"):
        print(overview())
        sys.exit(0)
    # Matrices here are tiny, and the cores go to worker processes, which inherit these settings.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from cislunar_env.cli._app import run

    run(list(words))
