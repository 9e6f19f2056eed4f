"""`cislunar export`."""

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
from cislunar_env.studies.export import reference_of, write_episode, write_reference

FORMAT_VERSION = 1
_USUAL_TASK = ROLES.ephemeris


def _write_code(out: Path, name: str | None, task: Task) -> dict[str, Any]:
    if name is None:
        raise InputError("name the policy to write as C, such as: cislunar export lqg --out lqg.c")
    header = out.with_suffix(".h")
    with new_files(out, header) as written:
        code = c_code(load_policy(name, task), name)
        for path, text in ((header, code.header), (out, code.source)):
            write_new(path, text)
            written.append(path)
    return {"files": [str(out), str(header)], "table_bytes": code.table_bytes}


def _write_oem(out: Path, name: str | None, task: Task, seed: int) -> dict[str, Any]:
    with new_files(out):
        reference = reference_of(task)
        if name is None:
            write_reference(out, task.config.name, reference)
        else:
            write_episode(out, task, name, load_policy(name, task), seed)
    return {"files": [str(out)]}


def export(
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="Write this new file. A name that ends in .c gets the controller's code, "
            "with a header beside it. Any other name gets a trajectory, as a CCSDS OEM.",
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
        int, typer.Option(min=0, help="Write the episode of this seed in the OEM.")
    ] = 0,
    as_json: options.AsJson = False,
) -> None:
    """Write a controller as C99 code, or a reference or a flown episode as a CCSDS OEM.

    Example: `cislunar export pretrained --task halo-ops --out controller.c`

    Example: `cislunar export x-axis-crossing --task gateway --out flown.oem`
    """
    if out.suffix.lower() == ".h":
        raise InputError(f"give --out {out.with_suffix('.c')}: the header is written beside it")
    if out.suffix.lower() == ".c":
        loaded = load_task(task or trained_task(policy or "") or _USUAL_TASK)
        facts = _write_code(out, policy, loaded)
    else:
        loaded = load_task(task or _USUAL_TASK)
        facts = _write_oem(out, policy, loaded, seed)
    if as_json:
        names = {"task": loaded.config.name, "policy": policy}
        print_json({"format_version": FORMAT_VERSION, **names, **facts})
    remark(f"Wrote {' and '.join(facts['files'])}, for the task {loaded.config.name}")
