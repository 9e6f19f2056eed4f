"""`cislunar show`."""

from pathlib import Path
from typing import Annotated

import typer

from cislunar_env._errors import InputError
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, print_table
from cislunar_env.evaluation.ranking.summary import read_summary
from cislunar_env.reports.tables import tables


def show(
    results: Annotated[
        Path, typer.Argument(help="Give the folder of a comparison, or its results.json.")
    ],
    as_json: options.AsJson = False,
) -> None:
    """Print the tables of a stored comparison, from this release or an earlier one."""
    summary = read_summary(results)
    try:
        made = tables(summary)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{results} is damaged: {error!r}") from None
    if as_json:
        return print_json(summary)
    for table in made:
        print_table(table)
