"""`cislunar export`."""

from pathlib import Path
from typing import Annotated

import typer

from cislunar_env._outputs import new_files
from cislunar_env.agents import load_policy
from cislunar_env.cli._terminal import remark
from cislunar_env.envs import load_task
from cislunar_env.studies.export import reference_of, write_episode, write_reference


def export(
    out: Annotated[Path, typer.Option(metavar="OEM", help="A new file.")],
    policy: Annotated[
        str | None,
        typer.Argument(
            help="Any policy that `compare` takes. With none, the reference is written."
        ),
    ] = None,
    task: Annotated[
        str, typer.Option(help="halo-ephemeris, gateway, or the TOML file of an ephemeris task.")
    ] = "halo-ephemeris",
    seed: Annotated[int, typer.Option(min=0, help="The episode's seed.")] = 0,
) -> None:
    """Write a task's reference, or one flown episode, as a CCSDS OEM.

    Example: `cislunar export x-axis-crossing --task gateway --out flown.oem`
    """
    with new_files(out):
        reference = reference_of(loaded := load_task(task))
        if policy is None:
            write_reference(out, loaded.config.name, reference)
        else:
            write_episode(out, loaded, policy, load_policy(policy, loaded), seed)
    remark(f"Wrote {out}")
