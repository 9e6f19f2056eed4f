"""Trajectories in files: a user's, read and checked, and ours, written."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env._files import decode_text, read_bytes, write_new
from cislunar_env.dynamics import Ephemeris, iso_date
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S, fly
from cislunar_env.orbits.io._horizons import read_horizons
from cislunar_env.orbits.io._oem import oem_text, read_oem
from cislunar_env.orbits.io._segment import Segment
from cislunar_env.orbits.io._spk import read_spk

MAX_TRAJECTORY_BYTES = 512 * 2**20
_HEAD_BYTES = 2**17
_SPK_MARKS = (b"DAF/", b"NAIF/DAF")
_HORIZONS, _OEM = r"(?i)\$\$SOE", r"(?i)CCSDS_OEM_VERS|<(\w+:)?oem[\s>]|META_START"
_FARTHEST_KM = 1.5e6
_SAMPLE_RADIANS = 0.05  # of the fastest local motion


@dataclass(frozen=True)
class Trajectory:
    """Moon-centred ICRF states in km and km/s. `segments` numbers each one's part of the file."""

    epochs_tdb_s: Array
    states_icrf_km: Array
    segments: Array

    def of(self, chosen: Array | slice) -> Self:
        return replace(self, **{name: values[chosen] for name, values in vars(self).items()})

    def states(self, model: Ephemeris, times: Array) -> Array:
        """Nondimensional, each flown from the file's nearest state."""
        known = self.epochs_tdb_s / UNIT_S
        row = np.searchsorted((known[1:] + known[:-1]) / 2, times)
        return fly(
            model, self.states_icrf_km[row] / STATE_UNITS_KM, known[row], times - known[row]
        ).state


def is_trajectory(path: Path) -> bool:
    if path.suffix.lower() in (".oem", ".bsp", ".spk") or not path.is_file():
        return path.suffix.lower() in (".oem", ".bsp", ".spk")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    text = head.replace(b"\0", b"").decode("latin-1")
    return head.startswith(_SPK_MARKS) or bool(re.search(f"{_HORIZONS}|{_OEM[4:]}", text))


def _segments(path: Path) -> list[Segment]:
    data = read_bytes(path, MAX_TRAJECTORY_BYTES)
    if data.startswith(_SPK_MARKS):
        return read_spk(path)
    text = decode_text(data, path)
    del data
    if re.search(_HORIZONS, text[:_HEAD_BYTES]):
        return read_horizons(text)
    if re.search(_OEM, text[:_HEAD_BYTES]):
        return read_oem(text)
    raise InputError("it is no CCSDS OEM, Horizons vector table or SPICE SPK")


def _joined(segments: list[Segment], model: Ephemeris) -> Trajectory:
    """Where two overlap, the later in the file counts, as in SPICE."""
    if not (segments := [segment for segment in segments if len(segment.epochs_tdb_s)]):
        raise InputError("it has no states")
    epochs, states, parts = np.empty(0), np.empty((0, 6)), np.empty(0, int)
    for part, segment in enumerate(segments):
        own, steps = segment.epochs_tdb_s, np.diff(segment.epochs_tdb_s)
        if not (np.isfinite(own).all() and np.isfinite(segment.states_icrf_km).all()):
            raise InputError("it holds NaN or infinity")
        centred = model.recentre(segment.states_icrf_km, own, segment.centre, "moon")
        if (steps < 0).any() and (steps > 0).any():
            raise InputError(f"its dates go backwards after {iso_date(own[steps.argmin()])} UTC")
        kept = (epochs <= own.min()) | (epochs >= own.max())
        epochs, states = np.append(epochs[kept], own), np.vstack([states[kept], centred])
        parts = np.append(parts[kept], np.full(len(own), part))
    distances_km, speeds_km_s = np.linalg.norm(states.clip(-1e30, 1e30).reshape(-1, 2, 3), axis=2).T
    if (
        np.median(distances_km) > _FARTHEST_KM
        or speeds_km_s.max() > 50
        or distances_km.min() < 1000
    ):
        raise InputError(
            f"its states lie {distances_km.min():.3g} to {distances_km.max():.3g} km from the "
            f"Moon, at up to {speeds_km_s.max():.3g} km/s: check its centre and its units"
        )
    return Trajectory(epochs, states, parts).of(np.argsort(epochs, kind="stable"))


def read_trajectory(path: Path, model: Ephemeris) -> Trajectory:
    try:
        return _joined(_segments(path), model)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def sample_times(states_at: Callable[[Array], Array], first: float, last: float) -> Array:
    """Times that crowd together near the Moon, so that a reader can interpolate between them."""
    times = np.linspace(first, last, int((last - first) / 0.005) + 2)
    for _ in range(3):
        rates = 2 + np.sqrt(0.0122 / np.linalg.norm(states_at(times)[:, :3], axis=1) ** 3)
        swept = np.append(0, np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2))
        times = np.interp(
            np.linspace(0, swept[-1], int(swept[-1] / _SAMPLE_RADIANS) + 9), swept, times
        )
    return times


def write_oem(path: Path, name: str, comments: Sequence[str], trajectory: Trajectory) -> None:
    parts = (trajectory.of(trajectory.segments == part) for part in np.unique(trajectory.segments))
    segments = [Segment("moon", part.epochs_tdb_s, part.states_icrf_km) for part in parts]
    write_new(path, oem_text(name, comments, segments))
