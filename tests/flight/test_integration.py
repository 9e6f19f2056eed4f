"""What a flight program needs around a controller: its names, its resources and its own test."""

import functools
import re
import subprocess
from pathlib import Path

import pytest

from cislunar_env.flight.library import STRICT, c_compiler

from .controllers import export, kinds, needs_compiler

pytestmark = needs_compiler
TWO_CONTROLLERS = """
#include "keep_vectors.h"
#include "back_vectors.h"

int keep_self_test(void), Back_self_test(void);
static unsigned char keeping[KEEP_MEMORY_SIZE], returning[BACK_MEMORY_SIZE];

int main(void)
{
    keep_command kept;
    Back_command returned;
    return keep_guide(keeping, &keep_test_steps[0].navigation, &kept) != KEEP_OK
        || Back_guide(returning, &Back_test_steps[0].navigation, &returned) != BACK_OK
        || keep_memory_size() != sizeof keeping || Back_memory_size() != sizeof returning
        || keep_self_test() != KEEP_TEST_STEPS || Back_self_test() != BACK_TEST_STEPS;
}
"""


def built_and_run(folder, *arguments):
    subprocess.run([c_compiler(), *STRICT, *arguments, "-lm", "-o", "main"], cwd=folder, check=True)
    return subprocess.run([Path(folder, "main").absolute()], capture_output=True, text=True)


@pytest.mark.long
def test_two_controllers_with_static_memory_link_into_one_program(cislunar):
    for task, file, prefix in (("halo-ops", "keep", "keep"), ("halo-recovery", "back", "Back_")):
        given = "--task", task, "--out", f"{file}.c", "--prefix", prefix, "--with-tests"
        assert cislunar("export", "lqg", *given).status == 0
        assert not re.search("cislunar_", Path(f"{file}.c").read_text(), re.IGNORECASE)
    Path("main.c").write_text(TWO_CONTROLLERS)
    files = "main.c", "keep.c", "back.c", "keep_test.c", "back_test.c"
    assert built_and_run(".", "-DKEEP_TEST_NO_MAIN", "-DBACK_TEST_NO_MAIN", *files).returncode == 0


def test_a_bad_prefix_or_name_is_refused_and_nothing_is_written(cislunar):
    command = "export", "lqr", "--task", "halo", "--out"
    for prefix in ("2nd", "a-b", "", "_", "é", "a" * 19, "a\n"):
        assert cislunar(*command, "a.c", "--prefix", prefix).refused("cannot start a name in C")
    assert cislunar(*command, "a.c", "--prefix", "read").refused("read_navigation")
    assert cislunar(*command, "a.oem", "--with-tests").refused("for C code")
    assert cislunar(*command, 'a".c', "--with-tests").refused("cannot include")
    Path("a_test.c").write_text("mine")
    assert cislunar(*command, "a.c", "--with-tests").refused("a_test.c")
    assert [path.name for path in Path().iterdir()] == ["a_test.c"]


@pytest.mark.parametrize("kind", kinds("linear", "impulses"))
def test_the_exported_test_passes_and_fails_for_a_spoiled_controller(tmp_path, kind):
    source = export(kind, tmp_path).source
    passed = built_and_run(tmp_path, "controller.c", "controller_test.c")
    assert passed.returncode == 0 and re.fullmatch(r"passed: (\d+) of \1 steps\n", passed.stdout)
    if kind not in ("relu", "guarded actor"):  # these untrained networks never thrust so early
        weaker = re.sub(r"(?m)^(#define WEAKEST) (\S+)", r"\1 (0.9 * \2)", source)
        (tmp_path / "controller.c").write_text(weaker)
        failed = built_and_run(tmp_path, "controller.c", "controller_test.c")
        assert failed.returncode == 1 and failed.stdout.startswith("FAILED")


def deepest_stack_bytes(graph):
    """Along any path of GCC's graph of calls. A cycle, which is recursion, would never end."""
    assert "dynamic" not in graph.replace("dynamic,bounded", "")
    frames = dict(re.findall(r'node: { title: "([^"]*)" label: "[^"]*?(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]*)" targetname: "([^"]*)"', graph)

    @functools.cache
    def depth(function):
        callees = [depth(callee) for caller, callee in calls if caller == function]
        return int(frames.get(function, 0)) + max(callees, default=0)

    return max(map(depth, frames))


@pytest.mark.parametrize("kind", kinds("guarded actor"))
def test_the_stack_is_within_the_headers_bound(tmp_path, kind):
    code = export(kind, tmp_path)
    assert f"#define CISLUNAR_STACK_BYTES {code.stack_bytes}\n" in code.header
    for level in ("-O0", "-O2", "-O3"):
        build = [c_compiler(), "-std=c99", level, "-fcallgraph-info=su", "-c", "controller.c"]
        if subprocess.run(build, cwd=tmp_path, capture_output=True).returncode:
            pytest.skip("this compiler draws no graph of calls")
        deepest = deepest_stack_bytes((tmp_path / "controller.ci").read_text())
        assert code.stack_bytes / 4 < deepest <= code.stack_bytes
    assert code.stack_bytes < 8000 or "guarded" not in kind
