"""A task's settings from a name, a file or other settings, with overrides."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cislunar_env._errors import InputError
from cislunar_env._settings import find_config, fold_keys, read_toml
from cislunar_env.envs.settings import mission_terms
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.settings.fixed_thrust import with_timed_burns
from cislunar_env.envs.settings.ranges import ranges_in
from cislunar_env.orbits.ephemeris_spec import EphemerisSpec
from cislunar_env.orbits.io.nodes_file import with_nodes_read


class Source(NamedTuple):
    """A task's flat values before any override, and the folder that its paths start from."""

    values: dict[str, Any]
    folder: Path
    is_resolved: bool = False  # whether they are a `TaskConfig`'s, and so are flown as they stand

    @classmethod
    def of(cls, source: str | Path | TaskConfig) -> "Source":
        if isinstance(source, TaskConfig):
            return cls(dict(source), Path(), is_resolved=True)
        if not isinstance(source, str | Path):
            raise InputError(
                f"config must be a task's name or the path of a TOML file, got {source!r}"
            )
        path = find_config("task", source)
        values = TaskConfig.flattened({"name": path.stem, **read_toml(path)})
        if isinstance(table := values.get("ephemeris"), Mapping):
            values["ephemeris"] = with_nodes_read(fold_keys(table), path.parent)
        return cls(values, path.parent)

    def config(self, overrides: Mapping[str, Any]) -> TaskConfig:
        """The settings, made independent of where their file lies."""
        values = _overridden(self.values, overrides)
        orbits_folder = Path() if "orbit" in fold_keys(overrides) else self.folder
        if not self.is_resolved or overridden_keys(overrides) & {"thrust_min_n", "thrust_max_n"}:
            values = with_timed_burns(values, orbits_folder)
        config = TaskConfig(**values)
        orbit = config.orbit.self_contained(orbits_folder)
        pressure_m_s2 = config.srp.solar_pressure_m_s2
        ephemeris = config.ephemeris and config.ephemeris.settled(self.folder, pressure_m_s2)
        return config.replace(orbit=orbit, ephemeris=ephemeris)


def overridden_keys(overrides: Mapping[str, Any]) -> set[str]:
    """Every key that these overrides name, with those inside an [ephemeris] table."""
    flat = TaskConfig.flattened(overrides)
    inner = flat.get("ephemeris")
    return {*flat, *ranges_in(flat), *(fold_keys(inner) if isinstance(inner, Mapping) else ())}


def _overridden(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A key of the [ephemeris] table may stand alone, and changes only itself."""
    overrides, earlier = TaskConfig.flattened(changes), values.get("ephemeris")
    inner = {key: overrides.pop(key) for key in EphemerisSpec.model_fields if key in overrides}
    if isinstance(overrides.get("ephemeris"), Mapping):
        inner = fold_keys(overrides.pop("ephemeris")) | inner
    if inner and isinstance(earlier, Mapping | EphemerisSpec | None):
        kept = fold_keys(dict(earlier or {}))
        if inner.get("kernel"):
            inner["kernel"] = Path(str(inner["kernel"])).expanduser().resolve()
        overrides["ephemeris"] = kept | inner
    return mission_terms.changed(values, overrides)


def load_config(source: str | Path | TaskConfig, overrides: Mapping[str, Any]) -> TaskConfig:
    """The settings of a built-in task or a file, with no notice of how they are flown."""
    return Source.of(source).config(overrides)
