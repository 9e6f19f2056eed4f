"""`python -m cislunar_env.data.suite_entry RESULTS FOLDER` makes published files of a suite."""

import json
import sys
from pathlib import Path
from typing import Any

from cislunar_env._errors import InputError
from cislunar_env._files import write_new
from cislunar_env.envs import TaskConfig
from cislunar_env.envs.settings.sources import load_config
from cislunar_env.suite.protocol import SEEDS, SUITE_TASKS, TEST_EPISODES
from cislunar_env.suite.references import read_results

_DIGITS = 5
_LEFT_OUT = "task_settings", "improvements", "references"


def compact(value: Any, digits: int) -> str:
    """As JSON with no spaces, and with so many digits of each number that is not whole."""

    def read_rounded(number: str) -> float:
        return float(f"{float(number):.{digits}g}")

    rounded = json.loads(json.dumps(value), parse_float=read_rounded)
    return json.dumps(rounded, separators=(",", ":")) + "\n"


def published_files(results: dict[str, Any]) -> dict[str, str]:
    """One small file for each algorithm, if the results follow the whole protocol."""
    tasks = [load_config(name, {}) for name in SUITE_TASKS]
    rules = results["seeds"], results["episodes"], results["is_tuning"]
    flown = [TaskConfig(**settings) for settings in results["task_settings"]]
    if flown != tasks or rules != (SEEDS, TEST_EPISODES, False):
        raise InputError("a published entry has the default tasks, seeds and episodes")
    shared, files = {key: value for key, value in results.items() if key not in _LEFT_OUT}, {}
    for algorithm in results["algorithms"]:
        name = (
            f"{algorithm['name'].replace(':', '-')}-{results['division']}-{results['steps']}.json"
        )
        files[name] = compact(shared | {"algorithms": [algorithm]}, _DIGITS)
    return files


if __name__ == "__main__":
    source, folder = map(Path, sys.argv[1:])
    for file_name, text in published_files(read_results(source)).items():
        write_new(folder / file_name, text)
