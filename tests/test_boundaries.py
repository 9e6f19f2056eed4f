"""No package reaches into another, and the baselines use no name that a user may not."""

import ast
import importlib
import re
from collections import Counter, defaultdict
from pathlib import Path

import pytest

from cislunar_env._manifest import TASKS

ROOT = Path(__file__).parent.parent


def sources():
    """Each package's files. The modules directly in cislunar_env/ are helpers that all may use."""
    folders = [path for path in (ROOT / "cislunar_env").iterdir() if path.is_dir()]
    folders = {path.name: path for path in [*folders, ROOT / "agents", ROOT / "baselines"]}
    return {
        name: {
            path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8")
            for path in folder.rglob("*.py")
        }
        for name, folder in folders.items()
    }


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(tree):
    """The private attributes that a module's classes have."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            if isinstance(node.value, ast.Name) and node.value.id == "self":
                yield node.attr
        elif isinstance(node, ast.ClassDef):
            for item in node.body:
                targets = getattr(item, "targets", [getattr(item, "target", item)])
                yield from (getattr(t, "id", getattr(t, "name", "")) for t in targets)


def imported(tree):
    """The dotted path of everything that a module imports from this project."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = [(stem + alias.name).split(".") for alias in node.names]
            yield from (path for path in paths if path[0] == "cislunar_env")


def trespasses(packages):
    trees = {
        (package, name): ast.parse(text)
        for package, files in packages.items()
        for name, text in files.items()
    }
    owners = defaultdict(set)
    for (package, _), tree in trees.items():
        for attribute in filter(is_private, defined(tree)):
            owners[attribute].add(package)
    for (package, name), tree in trees.items():
        for path in imported(tree):
            if path[1:] and path[1] in set(packages) - {package} and any(map(is_private, path[2:])):
                yield f"{package}/{name} imports {'.'.join(path)}"
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and package not in owners.get(node.attr, [package]):
                yield f"{package}/{name} touches .{node.attr}"


def test_no_package_imports_or_touches_what_is_private_to_another():
    assert list(trespasses(sources())) == []


@pytest.mark.parametrize(
    "line",
    [
        "from cislunar_env.envs.kernels._step import step",
        "from cislunar_env.envs import _step",
        "from cislunar_env.envs.task import _reference",
        "import cislunar_env.envs.kernels._step",
        "rules = task._rules",
        "def f(env): return env.inner._core.episodes",
    ],
)
@pytest.mark.long
def test_that_check_catches_each_kind_of_trespass(line):
    packages = sources()
    packages["baselines"]["new.py"] = line
    assert len(list(trespasses(packages))) == 1


# They list the baselines, and find and search their settings. No policy's decision passes them.
BOOKKEEPING = {"_brief_tuning.py", "by_name.py", "shipped_tunings.py", "tuning.py"}


def test_the_baseline_policies_import_only_public_names():
    modules = sources()["baselines"]
    policies = {name: text for name, text in modules.items() if name not in BOOKKEEPING}
    assert "mpc_settings.py" in policies
    for name in BOOKKEEPING:
        assert not re.search(r"^class \w+\((Law|Pipeline|BatchPolicy)\)", modules[name], re.M)
    for name, text in policies.items():
        for path in imported(ast.parse(text)):
            if path[1] != "baselines" and not is_private(path[1]):
                assert len(path) == 3, f"{name} imports {path}"
                assert path[2] in importlib.import_module(f"cislunar_env.{path[1]}").__all__


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for files in sources().values()
        for text in files.values()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def live_sources():
    """Every module but those of legacy/, whose lists are history, as a tree by its path."""
    modules = {path.name: path.read_text("utf-8") for path in ROOT.glob("cislunar_env/*.py")}
    for package, files in sources().items():
        modules |= {
            f"{package}/{name}": text for name, text in files.items() if package != "legacy"
        }
    return {name: ast.parse(text) for name, text in modules.items()}


def test_only_the_manifest_names_a_task():
    named = [
        f"{name}: {node.value}"
        for name, tree in live_sources().items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and node.value in TASKS
    ]
    assert named == []


def test_nothing_tests_which_law_or_planner_it_has():
    trees = live_sources()
    kinds = {"MPC", "Planner", "ReturnPlanner"} | {
        node.name
        for tree in trees.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef) and "Law" in map(ast.unparse, node.bases)
    }
    assert {"Actor", "Coast", "LinearLaw"} < kinds
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert not kinds & set(re.findall(r"\w+", ast.unparse(node.args[1]))), name


def test_no_source_folder_is_crowded():
    folders = Counter(str(Path(name).parent) for name in live_sources())
    assert max(folders.values()) <= 20, folders.most_common(1)
