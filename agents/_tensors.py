"""Arrays and a JSON header in one safetensors file, which holds data and never code."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._files import write_atomically
from cislunar_env._settings import check_version
from cislunar_env.legacy.files import current_tensors

FORMAT_VERSIONS = {"policy": 4, "checkpoint": 4}
_REMEDIES = {
    "checkpoint": "Restore it from a copy. Or delete it, and --resume trains again from the start: "
    "first copy the run's best policy elsewhere, because that will be replaced",
    "policy": "Restore it from a copy. In a run, `cislunar train --resume` writes it again",
}


def _checksum(arrays: dict[str, Array], header: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def save_tensors(path: Path, kind: str, arrays: dict[str, Array], header: dict[str, Any]) -> None:
    arrays = {name: np.array(array, order="C", copy=None) for name, array in arrays.items()}
    header = {"format": kind, "format_version": FORMAT_VERSIONS[kind], **header}
    header = json.loads(json.dumps(header))  # the checksum is of what a reader will get
    text = json.dumps(header | {"sha256": _checksum(arrays, header)})
    write_atomically(path, safetensors.numpy.save(arrays, {"cislunar": text}))


def load_tensors(
    path: Path, kind: str, header_only: bool = False
) -> tuple[dict[str, Array], dict[str, Any]]:
    try:
        with safetensors.safe_open(path, "np") as file:
            header = dict(json.loads((file.metadata() or {}).get("cislunar", "{}")))
            names = [] if header_only else file.keys()
            arrays = {name: file.get_tensor(name) for name in names}
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (safetensors.SafetensorError, OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}. {_REMEDIES[kind]}") from None
    if header.get("format") != kind:
        raise InputError(f"{path} is not a cislunar {kind} file")
    version = check_version(header.get("format_version"), FORMAT_VERSIONS[kind], path)
    unsigned = {key: value for key, value in header.items() if key != "sha256"}
    if header.get("sha256") != _checksum(arrays, unsigned) and not header_only:
        raise InputError(
            f"{path} is damaged: its checksum does not match its contents. {_REMEDIES[kind]}"
        )
    if version < FORMAT_VERSIONS[kind]:
        return current_tensors(arrays, header, version)
    return arrays, header
