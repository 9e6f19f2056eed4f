"""Validated, immutable settings, read from and written to TOML."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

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

FORMAT_VERSION = 2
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
        for key, value in fold_keys(values).items():
            if key not in cls.model_fields:
                raise unknown("setting", key, cls.model_fields)
            if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                raise InputError(f"{key} cannot be true or false")
            checked[key] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return checked

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed."""
        return type(self)(**{**dict(self), **fold_keys(changes)})

    def plain(self) -> dict[str, Any]:
        """The settings as JSON and TOML hold them."""
        return self.model_dump(mode="json", exclude_none=True)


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
