import itertools
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import cislunar_env
from cislunar_env._kept import kept
from cislunar_env._kernel_cache import LAYERS

# The smallest real kernel: it compiles in a second, and calls a function of another file.
PROGRAM = """
import numpy as np
from cislunar_env.envs.kernels._actuator import decode_actions as kernel
from cislunar_env.envs.records import RULES
rules, thrust = np.zeros(1, RULES), np.empty((1, 3))
rules["lowest_thrust"] = 2.0
kernel(rules, np.array([[0.3, 0.0, 0.0]]), thrust)
print(thrust[0, 0], "loaded" if kernel.stats.cache_hits else "compiled")
"""


def start(cache, folder=None, first=""):
    variables = os.environ | {"CISLUNAR_CACHE_DIR": str(cache)}
    command = [sys.executable, "-B", "-c", first + PROGRAM]
    return subprocess.Popen(command, env=variables, cwd=folder, stdout=subprocess.PIPE, text=True)


def run(cache, folder=None):
    return start(cache, folder).communicate()[0].strip()


@pytest.mark.long
def test_processes_that_start_together_on_a_cold_cache_all_work_and_fill_it(tmp_path):
    processes = [start(tmp_path) for _ in range(3)]
    assert [process.communicate()[0].split()[0] for process in processes] == ["2.0"] * 3
    assert run(tmp_path) == "2.0 loaded"


@pytest.mark.parametrize("damage", [lambda data: data[:999], lambda data: data[:-99] + bytes(99)])
@pytest.mark.long
def test_a_damaged_entry_is_rebuilt(tmp_path, damage):
    assert run(tmp_path) == "2.0 compiled"
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run(tmp_path), run(tmp_path)] == ["2.0 compiled", "2.0 loaded"]


def test_an_edit_in_another_file_makes_the_entry_stale(tmp_path):
    copy = tmp_path / "cislunar_env"
    shutil.copytree(
        Path(cislunar_env.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    before = sorted(copy.rglob("*"))
    assert run(tmp_path / "cache", tmp_path) == "2.0 compiled"
    assert sorted(copy.rglob("*")) == before, "nothing is written into the install"
    records = copy / "envs" / "records.py"
    records.write_text(records.read_text().replace("COAST_BELOW = 0.25", "COAST_BELOW = 0.5"))
    assert run(tmp_path / "cache", tmp_path) == "0.0 compiled"


def test_it_works_with_nowhere_to_write(tmp_path):
    (tmp_path / "a-file").touch()
    assert run(tmp_path / "a-file" / "cache") == "2.0 compiled"


@pytest.mark.long
def test_an_edit_between_import_and_first_use_stores_no_stale_code(tmp_path):
    copy, junk = tmp_path / "cislunar_env", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(cislunar_env.__file__).parent, copy, ignore=junk)
    edit = (
        "import pathlib, cislunar_env.envs.records as r; p = pathlib.Path(r.__file__)\n"
        "p.write_text(p.read_text().replace('COAST_BELOW = 0.25', 'COAST_BELOW = 0.5'))\n"
    )
    assert start(tmp_path / "cache", tmp_path, edit).communicate()[0].strip() == "2.0 compiled"
    assert run(tmp_path / "cache", tmp_path) == "0.0 compiled"


@pytest.mark.long
def test_machines_of_other_vector_widths_share_no_entry_under_a_generic_target(tmp_path):
    def machine(avx512):
        return (
            "import os; os.environ['NUMBA_CPU_NAME'] = 'generic'\n"
            "import numba, llvmlite.binding as llvm\n"
            f"llvm.get_host_cpu_features = lambda: llvm.targets.FeatureMap(avx512f={avx512})\n"
        )

    outcomes = [start(tmp_path, first=machine(x)).communicate()[0] for x in (True, False, True)]
    assert [outcome.split()[1] for outcome in outcomes] == ["compiled", "compiled", "loaded"]


@pytest.mark.parametrize(
    "change",
    [
        "from numba.core import compiler; del compiler.CompileResult._rebuild",
        "from numba.core import compiler; del compiler.CompileResult._reduce",
        "from numba.core import caching; caching.NullCache.new_duty = None",
        "import numba; del numba.core.codegen.CPUCodegen.magic_tuple",
    ],
)
@pytest.mark.long
def test_a_change_of_numbas_private_interfaces_costs_only_the_cache(tmp_path, change):
    for _ in range(2):
        assert start(tmp_path, first=change).communicate()[0].strip() == "2.0 compiled"


NESTED_KERNEL = """
from cislunar_env._compiled import kernel
from cislunar_env.{lower}.deep.deeper.factor import FACTOR

@kernel
def scaled(x):
    return FACTOR * x + 0
"""


@pytest.mark.parametrize(
    ("package", "lower", "cached"),
    [
        ("envs", "dynamics", "loaded"),
        ("agents", "agents", "loaded"),
        ("studies", "envs", "compiled"),
    ],
)
@pytest.mark.long
def test_an_edit_in_any_subfolder_makes_the_entry_stale(tmp_path, package, lower, cached):
    copy, junk = tmp_path / "cislunar_env", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(cislunar_env.__file__).parent, copy, ignore=junk)
    own, factor = copy / package / "deep/own.py", copy / lower / "deep/deeper/factor.py"
    for path, text in ((own, NESTED_KERNEL.format(lower=lower)), (factor, "FACTOR = 2")):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    program = (
        f"from cislunar_env.{package}.deep.own import scaled\n"
        "print(scaled(1), 'loaded' if scaled.stats.cache_hits else 'compiled')"
    )

    def outcome():
        variables = os.environ | {"CISLUNAR_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, env=variables, cwd=tmp_path, text=True).strip()

    assert [outcome(), outcome()] == ["2 compiled", f"2 {cached}"]
    factor.write_text("FACTOR = 3")
    assert outcome() == "3 compiled"
    own.write_text(own.read_text().replace("+ 0", "+ 1"))
    assert outcome() == "4 compiled"


def test_the_caches_layers_are_those_of_the_import_contract():
    settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    contract = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    packages = [name for name in reversed(contract) if not name.startswith("legacy")]
    assert tuple(packages[: len(LAYERS)]) == LAYERS


def test_a_long_wait_for_the_compiler_is_announced_once_and_a_warm_start_is_silent(tmp_path):
    impatient = "import cislunar_env._compiler_wait as c; c._PATIENCE_S = 0.01\n"
    another = "from cislunar_env.control.loop import _copy; _copy(thrust, thrust)"
    variables = os.environ | {"CISLUNAR_CACHE_DIR": str(tmp_path)}
    variables.pop("CISLUNAR_COMPILING_SAID", None)
    command = [sys.executable, "-c", impatient + PROGRAM + another]
    cold, warm = (subprocess.run(command, env=variables, capture_output=True) for _ in range(2))
    assert (cold.stderr.count(b"kept for next time"), warm.stderr) == (1, b"")


def test_a_command_and_its_workers_announce_their_waits_only_once_among_them():
    program = """
from cislunar_env._compiler_wait import _say_so
from cislunar_env.evaluation.workers import Job, open_workers
with open_workers(2) as pool:
    pool.map([Job(_say_so)] * 4)
    _say_so()
"""
    variables = {k: v for k, v in os.environ.items() if k != "CISLUNAR_COMPILING_SAID"}
    done = subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True)
    assert (done.returncode, done.stderr.count(b"Compiling")) == (0, 1)


def test_a_kept_result_is_worked_out_once_for_each_identity_unless_it_is_damaged(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("CISLUNAR_CACHE_DIR", str(tmp_path))
    counter = itertools.count()

    def results():
        return [kept("count", "envs", identity, lambda: next(counter)) for identity in "aba"]

    assert results() == results() == [0, 1, 0]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-1])
    assert results() == [2, 3, 2]


def test_the_overview_names_every_command_and_loads_no_simulator():
    program = (
        "import sys, atexit; atexit.register(lambda: print('numba' in sys.modules))\n"
        "from cislunar_env.cli import main; main(['--help'])"
    )
    lines = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    commands = {p.stem for p in Path(cislunar_env.__file__).parent.glob("cli/commands/[a-z]*.py")}
    listed = {line.split()[0] for line in lines if re.match(r"  \w", line)}
    assert listed == commands
    assert lines[-1] == "False"
