"""Validated, immutable settings, read from and written to TOML."""

import inspect
import operator
import re
import tomllib
from collections.abc import Generator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pydantic
import tomli_w

from cislunar_env import configs
from cislunar_env._errors import InputError, unknown
from cislunar_env._files import read_text

Positive = Annotated[float, pydantic.Field(gt=0)]
NonNegative = Annotated[float, pydantic.Field(ge=0)]
Fraction = Annotated[float, pydantic.Field(ge=0, le=1)]
Count = Annotated[int, pydantic.Field(ge=1)]

FORMAT_VERSION = 4
_MAX_TOML_BYTES = 2**20


class Settings(pydantic.BaseModel):
    """Settings that refuse unknown keys, and say which key is wrong and why."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise InputError(_explain(error)) from None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        checked = {}
        for key, value in cls._as_fields(values).items():
            if key not in cls.model_fields:
                raise unknown("setting", key, cls.model_fields)
            if isinstance(value, bool) and cls.model_fields[key].annotation not in (
                bool,
                bool | None,
            ):
                raise InputError(f"{key} cannot be true or false")
            checked[key] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return checked

    @classmethod
    def _as_fields(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        return fold_keys(values)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed."""
        return type(self)(**{**dict(self), **fold_keys(changes)})

    def plain(self) -> dict[str, Any]:
        """The settings as JSON and TOML hold them."""
        return self.model_dump(mode="json", exclude_none=True)


class SettingGroup(Settings):
    """Related settings inside `GroupedSettings`."""

    @classmethod
    def _entries(cls, name: str, table: Any) -> dict[str, Any]:
        """The keys and values of the table that was given for this group, which is so named."""
        if not isinstance(table, Mapping | cls):
            raise InputError(f"{name} is a table of the settings {', '.join(cls.model_fields)}")
        entries = fold_keys(dict(table))
        for key in entries:
            if key not in cls.model_fields:
                raise unknown(f"{name} setting", key, cls.model_fields)
        return entries


def _keywords(kind: type) -> list[inspect.Parameter]:
    return [p for p in inspect.signature(kind).parameters.values() if p.kind == p.KEYWORD_ONLY]


class GroupedSettings(Settings):
    """Settings whose fields include groups. A group's key may also stand alone, as a flat key.

    So `Config(thruster={"z_th_km": 50})` equals `Config(z_th_km=50)`, and `config.z_th_km`
    is `config.thruster.z_th_km`. `plain()` and `dict(config)` give the flat keys.
    """

    _groups: ClassVar[dict[str, type[SettingGroup]]]

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        defaults = {name: field.default for name, field in cls.model_fields.items()}
        cls._groups = {k: type(v) for k, v in defaults.items() if isinstance(v, SettingGroup)}
        for name, group in cls._groups.items():
            for key in group.model_fields:
                setattr(cls, key, property(operator.attrgetter(f"{name}.{key}")))
        flat = [keyword for group in cls._groups.values() for keyword in _keywords(group)]
        cls.__signature__ = inspect.Signature([*_keywords(cls), *flat])

    @classmethod
    def flat_keys(cls) -> list[str]:
        """Every setting's name."""
        groups = cls._groups
        return [
            key
            for name in cls.model_fields
            for key in (groups[name].model_fields if name in groups else [name])
        ]

    @classmethod
    def flattened(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """These values, with the keys of each group's table standing alone."""
        flat: dict[str, Any] = {}
        for name, value in fold_keys(values).items():
            group = cls._groups.get(name)
            entries = group._entries(name, value) if group else {name: value}
            for key, entry in entries.items():
                if key in flat:
                    raise InputError(f"{key} is set twice: alone, and in its group's table")
                flat[key] = entry
        return flat

    @classmethod
    def _as_fields(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        fields, known = cls.flattened(values), cls.flat_keys()
        for key in fields:
            if key not in known:
                raise unknown("setting", key, known)
        fields = cls._completed(fields)
        for name, group in cls._groups.items():
            own = {key: fields.pop(key) for key in group.model_fields if key in fields}
            fields[name] = group(**own)
        return fields

    @classmethod
    def _completed(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The flat values with any that follow from them."""
        return values

    @classmethod
    def _as_given(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The flat values without those again."""
        return values

    @pydantic.model_serializer(mode="wrap")
    def _dump_flat(self, dump: Any) -> dict[str, Any]:
        return self._as_given(self.flattened(dump(self)))

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        yield from self._as_given(self.flattened(dict(super().__iter__()))).items()

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed. A group's table changes only its keys."""
        return super().replace(**self.flattened(changes))

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Pydantic's own would leave a flat key outside its group, where nothing reads it."""
        return self.replace(**update or {})


def fold_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """Keys in lower case. Two keys that differ only in case are refused."""
    folded: dict[str, Any] = {}
    for key, value in values.items():
        if (name := str(key).strip().lower()) in folded:
            raise InputError(f"{name} is set twice")
        folded[name] = value
    return folded


def _explain(error: pydantic.ValidationError) -> str:
    first = error.errors()[0]
    where = ".".join(str(part) for part in first["loc"] if "[" not in str(part))
    where = where.removesuffix(".constrained-float")
    if first["type"] == "value_error":
        return f"{where}: {first['ctx']['error']}".removeprefix(": ")
    if first["type"] == "missing":
        return f"{where} is missing"
    negative = isinstance(first["input"], int | float) and first["input"] < 0
    reason = first["msg"].removeprefix("Input ")
    return f"{where} {reason}, got {'the negative ' * negative}{first['input']!r}"


def check_version(found: object, newest: int, source: object) -> int:
    """A stored format's version. One that this release does not know is refused."""
    if str(found) not in [str(version) for version in range(1, newest + 1)]:
        raise InputError(
            f"{source} has format version {found!r}, and this release reads 1 to {newest}: "
            "upgrade cislunar-env"
        )
    return int(str(found))


def read_toml(path: Path) -> dict[str, Any]:
    """A config file's keys. A file with no `format_version` is version 1."""
    try:
        values = fold_keys(tomllib.loads(read_text(path, _MAX_TOML_BYTES)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write `key = value`, with a decimal point in "
            "numbers, straight quotes around text and # before a title"
        ) from None
    for key, value in values.items():
        if "\N{REPLACEMENT CHARACTER}" in str(value):
            raise InputError(f"{path}: {key} is in an unknown code page: save the file as UTF-8")
    check_version(values.pop("format_version", 1), FORMAT_VERSION, path)
    return values


def to_toml(values: Mapping[str, Any]) -> str:
    """The text of a config file that `read_toml` reads back."""
    text = tomli_w.dumps({"format_version": FORMAT_VERSION, **values})
    # A table of numbers gets a line for each row.
    return re.sub(
        r"(?m)^    \[\n((?: {8}[-+.e\d]+,\n)+)    \]",
        lambda m: f"    [{' '.join(m[1].split())[:-1]}]",
        text,
    )


def builtin_configs(kind: str) -> dict[str, Path]:
    """The files that ship in configs/KINDs, by name."""
    folder = Path(configs.__file__).parent / f"{kind}s"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def find_config(kind: str, source: str | Path) -> Path:
    """The file of a built-in config's name, or of a user's path."""
    builtin = builtin_configs(kind)
    if source in builtin:
        return builtin[str(source)]
    if Path(source).is_file() or Path(source).suffix.lower() == ".toml":
        return Path(source)
    raise unknown(kind, str(source), builtin, "The path of a TOML file works too.")
