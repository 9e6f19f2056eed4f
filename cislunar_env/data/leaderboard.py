"""`python -m cislunar_env.data.leaderboard RESULTS FOLDER` makes the published leaderboard.json."""

import json
import sys
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env._files import read_text, write_new
from cislunar_env._manifest import TASKS
from cislunar_env.data.suite_entry import compact
from cislunar_env.studies.leaderboard import BOARD_FILE

_DIGITS = 7  # the page gives scores of hundreds of m/s to three decimals


def published_text(board: dict[str, Any]) -> str:
    """Each task keeps only its name, since its settings ship too and must not be rounded."""
    if not board["published"] or list(board.get("tasks", {})) != list(TASKS):
        raise InputError("the published leaderboard has every task, flown with --seed published")
    tasks = {name: own | {"task": {"name": name}} for name, own in board["tasks"].items()}
    return compact(board | {"tasks": tasks}, _DIGITS)


if __name__ == "__main__":
    source, folder = map(Path, sys.argv[1:])
    write_new(folder / BOARD_FILE, published_text(json.loads(read_text(source / BOARD_FILE))))
