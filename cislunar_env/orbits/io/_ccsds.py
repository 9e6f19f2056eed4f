"""What CCSDS orbit messages mean (CCSDS 502.0-B), once their KVN or XML has been taken apart.

An Orbit Ephemeris Message (OEM) is a trajectory, and an Orbit Parameter Message (OPM) one state.
A combined message may hold both, and others. Its OEMs count, or else its only OPM.
"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.dynamics import tdb_seconds
from cislunar_env.dynamics.times import SCALES, checked_scale
from cislunar_env.orbits.io._segment import (
    Segment,
    Unusable,
    axes_named,
    centre_named,
    numbers,
)

STATE_KEYS = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
SPACECRAFT_KEYS = ("MASS", "SOLAR_RAD_AREA", "SOLAR_RAD_COEFF")
MANOEUVRE_KEY = "MAN_EPOCH_IGNITION"
_SUNLIGHT_N_M2 = 1361.0 / 299_792_458.0  # at 1 au: the IAU's nominal irradiance, over c


def check_unit(key: str, unit: str | None, where: str) -> None:
    usual = "km/s" if key.endswith("_DOT") else "km"
    if key in STATE_KEYS[1:] and (unit or usual).strip().lower() != usual:
        raise InputError(f"{where} has the unit {str(unit)[:20]!r}, and must use {usual}")


@dataclass
class MessagePart:
    """One segment of an OEM, or an OPM, as text. It keeps every `stride`th state, and the last."""

    kind: str
    stride: int = 1
    meta: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[str, list[str]]] = field(default_factory=list)
    seen: int = 0
    fault: str | None = None  # the first, which matters only if this part is wanted

    def add(self, where: str, fields: list[str]) -> None:
        if (self.seen - 1) % self.stride and self.rows:
            self.rows.pop()
        self.rows.append((where, fields))
        self.seen += 1

    def add_state(self, where: str, values: dict[str, str]) -> None:
        if missing := [key for key in STATE_KEYS if key not in values]:
            self.refuse(f"{where} has no {missing[0]}")
        else:
            self.add(where, [values[key] for key in STATE_KEYS])

    def note(self, key: str, value: str) -> None:
        if self.meta.setdefault(key, value) != value and not key.startswith("MAN_"):
            self.refuse(f"a segment sets {key[:40]} twice")

    def refuse(self, cause: str) -> None:
        self.fault = self.fault or cause

    def _required(self, key: str) -> str:
        if not self.meta.get(key):
            raise InputError(f"a segment has no {key}")
        return self.meta[key]

    def _epoch(self, key: str, scale: str, otherwise: float) -> float:
        return tdb_seconds(self.meta[key], scale) if self.meta.get(key) else otherwise

    def _segment(self) -> Segment:
        if self.fault or not self.rows:
            raise InputError(self.fault or "a segment has no states")
        centre = centre_named(self._required("CENTER_NAME"))
        axes = axes_named(self._required("REF_FRAME"))
        scale = checked_scale(self._required("TIME_SYSTEM"))
        states = np.array([numbers(fields[1:7], where) for where, fields in self.rows]) @ axes.T
        epochs = tdb_seconds([fields[0] for _, fields in self.rows], scale)
        first = self._epoch("USEABLE_START_TIME", scale, -math.inf)
        last = self._epoch("USEABLE_STOP_TIME", scale, math.inf)
        if not (usable := (epochs > first - 1e-3) & (epochs < last + 1e-3)).any():
            raise InputError("a segment has no states within its useable times")
        if self._epoch("STOP_TIME", scale, -math.inf) > epochs.max() + 1:
            warnings.warn(
                f"a segment's states end before its STOP_TIME, {self.meta['STOP_TIME']}: the "
                "file may be cut short",
                stacklevel=2,
            )
        coverage_s = max(first, epochs.min()), min(last, epochs.max())
        return Segment(centre, epochs[usable], states[usable], coverage_s)

    def segment(self) -> Segment | Unusable:
        try:
            return self._segment()
        except InputError as error:
            cause = str(error)
        scale = self.meta.get("TIME_SYSTEM", "").upper()
        dates = [self.meta[key] for key in ("START_TIME", "STOP_TIME") if key in self.meta]
        dates += [fields[0] for _, fields in self.rows[:1] + self.rows[-1:]]
        try:  # an unknown scale is taken to be near UTC, which is enough to skip the segment
            epochs = tdb_seconds(dates, scale if scale in SCALES else "UTC")
        except InputError:
            return Unusable(cause)
        return Unusable(cause, (epochs.min(), epochs.max())) if len(dates) > 1 else Unusable(cause)


def _starting_state(message: MessagePart) -> Segment | Unusable:
    """An OPM's state, with the solar pressure that its mass, area and reflectivity give."""
    if MANOEUVRE_KEY in message.meta:
        warnings.warn("the OPM's manoeuvres are left out: its state coasts", stacklevel=2)
    segment = message.segment()
    if isinstance(segment, Segment) and all(key in message.meta for key in SPACECRAFT_KEYS):
        texts = [message.meta[key] for key in SPACECRAFT_KEYS]
        mass_kg, area_m2, coefficient = numbers(texts, "its mass, area or coefficient")
        if mass_kg <= 0 or area_m2 < 0 or coefficient < 0:
            raise InputError("its MASS must be positive, and its solar area and coefficient too")
        return replace(segment, pressure_m_s2=_SUNLIGHT_N_M2 * coefficient * area_m2 / mass_kg)
    return segment


def read_messages(parts: Iterable[MessagePart]) -> list[Segment | Unusable]:
    by_kind: dict[str, list[MessagePart]] = {"OEM": [], "OPM": []}
    for part in parts:
        by_kind[part.kind].append(part)
    if trajectory := by_kind["OEM"]:
        if len(objects := {part.meta.get("OBJECT_NAME", "")[:40] for part in trajectory}) > 1:
            raise InputError(f"it holds several objects: {', '.join(sorted(objects)[:5])}")
        return [part.segment() for part in trajectory]
    if len(by_kind["OPM"]) > 1:
        raise InputError(f"it holds {len(by_kind['OPM'])} OPMs and no OEM: keep one of them")
    if not by_kind["OPM"]:
        raise InputError("it has no states: it holds no CCSDS OEM or OPM")
    return [_starting_state(by_kind["OPM"][0])]
