"""`cislunar export`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from cislunar_env._errors import InputError
from cislunar_env._files import write_new
from cislunar_env._manifest import ROLES
from cislunar_env._outputs import new_files
from cislunar_env.agents import load_policy
from cislunar_env.agents.loading import trained_task
from cislunar_env.cli import _options as options
from cislunar_env.cli._terminal import print_json, remark
from cislunar_env.envs import Task, load_task
from cislunar_env.flight.c_code import c_code
from cislunar_env.flight.templating import USUAL_PREFIX
from cislunar_env.flight.vectors import self_test
from cislunar_env.studies.export import reference_of, write_episode, write_plan, write_reference

FORMAT_VERSION = 1
_USUAL_TASK = ROLES.ephemeris


def _test_files(out: Path) -> list[Path]:
    """The vectors and the program, which name the headers that they include."""
    if not re.fullmatch(r"[ -~]+", out.name) or re.search(r"[\"'\\]|\?\?", out.name):
        raise InputError(f"C cannot include a file named like {out.name!r}: choose a plainer --out")
    return [out.with_name(f"{out.stem}_vectors.h"), out.with_name(f"{out.stem}_test.c")]


def _write_code(
    out: Path, name: str | None, task: Task, prefix: str, test_seed: int | None
) -> dict[str, Any]:
    if name is None:
        raise InputError("name the policy to write as C, such as: cislunar export lqg --out lqg.c")
    paths = [out, out.with_suffix(".h"), *(_test_files(out) if test_seed is not None else [])]
    with new_files(*paths) as written:
        policy = load_policy(name, task)
        code = c_code(policy, name, prefix)
        texts = [code.source, code.header]
        facts = {key: getattr(code, key) for key in ("table_bytes", "memory_bytes", "stack_bytes")}
        if test_seed is not None:
            test = self_test(policy, test_seed, paths[1].name, paths[2].name, prefix)
            texts += [test.vectors, test.program]
            facts["test_steps"] = test.steps
        for path, text in zip(paths, texts, strict=True):
            write_new(path, text)
            written.append(path)
    return {"files": list(map(str, paths)), **facts}


def _write_flight(out: Path, name: str | None, task: Task, seed: int) -> dict[str, Any]:
    """An OEM, or a list of manoeuvres."""
    is_plan, facts = out.suffix.lower() == ".csv", {"files": [str(out)]}
    with new_files(out):
        if is_plan and name is None:
            raise InputError("name the policy whose manoeuvres to write, such as: export lqg")
        if is_plan:
            return facts | {"outcome": write_plan(out, task, load_policy(str(name), task), seed)}
        reference = reference_of(task)
        if name is None:
            write_reference(out, task.config.name, reference)
            return facts
        return facts | {"outcome": write_episode(out, task, name, load_policy(name, task), seed)}


def export(
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="Write this new file. A name that ends in .c gets the controller's code, "
            "with a header beside it. One that ends in .csv gets an episode's manoeuvres. Any "
            "other name gets a trajectory, as a CCSDS OEM.",
        ),
    ],
    policy: Annotated[
        str | None,
        typer.Argument(
            help="Name any policy that `compare` takes. Without one, the OEM holds the task's "
            "reference trajectory."
        ),
    ] = None,
    task: Annotated[
        str | None,
        typer.Option(
            help=f"{options.TASK_HELP} An OEM needs a task with real dates. The default is "
            f"{_USUAL_TASK} or, for the code of a trained agent, the task that it was "
            "trained on."
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, help="Fly the episode of this seed, for the file or the tests.")
    ] = 0,
    prefix: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Start each name in the C header with this, so that several controllers can link "
            f"into one program. The default is {USUAL_PREFIX}.",
        ),
    ] = None,
    with_tests: Annotated[
        bool,
        typer.Option(
            "--with-tests",
            help="Beside the C code, write test vectors from a flown episode, and a program that "
            "checks them on the target.",
        ),
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Write a controller as C99 code, a trajectory as a CCSDS OEM, or a list of manoeuvres.

    Example: `cislunar export pretrained --task halo-ops --out controller.c`

    Example: `cislunar export x-axis-crossing --task gateway --out flown.oem`
    """
    if out.suffix.lower() == ".h":
        raise InputError(f"give --out {out.with_suffix('.c')}: the header is written beside it")
    if out.suffix.lower() == ".c":
        loaded = load_task(task or trained_task(policy or "") or _USUAL_TASK)
        chosen = USUAL_PREFIX if prefix is None else prefix
        facts = _write_code(out, policy, loaded, chosen, seed if with_tests else None)
    elif with_tests or prefix is not None:
        raise InputError("--prefix and --with-tests are for C code: give an --out that ends in .c")
    else:
        loaded = load_task(task or _USUAL_TASK)
        facts = _write_flight(out, policy, loaded, seed)
    if as_json:
        names = {"task": loaded.config.name, "policy": policy}
        print_json({"format_version": FORMAT_VERSION, **names, **facts})
    outcome = f". In seed {seed}, {facts['outcome']}" if "outcome" in facts else ""
    remark(f"Wrote {', '.join(facts['files'])}, for the task {loaded.config.name}{outcome}")
