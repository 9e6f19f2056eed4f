"""From a state and period as people print them to the orbit that they mean, or a refusal."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.dynamics import System
from cislunar_env.orbits._correction import (
    NODES,
    NotConvergedError,
    seed_nodes,
    shoot,
)
from cislunar_env.orbits._returns import returns
from cislunar_env.orbits.periodic import PeriodicOrbit, local_scale, node_times

# A guess good to four digits moves by far less than this: in any component, and relative period.
_SAME_ORBIT = 5e-3
_SUSPECT = 1e-3  # a state that moves this far may have been dragged by a poor guess of the period
_LONGEST_PERIOD, _LONGEST_UNSTATED = 200.0, 50.0
_MOST_LAPS, _MOST_RETURNS = 64, 3
_EXACT = 1e-8  # a state that moves less than this is on its orbit already
_CLEARLY = 30  # an orbit of more loops must fit the state so many times better than a simpler one


@dataclass(frozen=True)
class Corrected:
    orbit: PeriodicOrbit  # over its least period
    laps: float  # how many of those the given period spans
    as_given: PeriodicOrbit  # over all of them, if there are several


def _check_guess(system: System, state: Array, period: float | None) -> None:
    if np.abs(state[:3]).max() > 20 or np.abs(state[3:]).max() > 50:
        raise InputError(
            "the state seems to be in km or m/s, and must be nondimensional: divide positions by "
            f"{system.length_unit_km:.1f} km and velocities by "
            f"{system.velocity_unit_m_s / 1e3:.6f} km/s"
        )
    if period is not None and not 1e-4 < period < _LONGEST_PERIOD:
        raise InputError(
            f"the period {period:g} is outside the limits of 1e-4 to {_LONGEST_PERIOD:g}: it must "
            f"be nondimensional, in units of {system.time_unit_days:.4f} days"
        )


def _moved(orbit: PeriodicOrbit, state: Array) -> float:
    """In units of the local scale."""
    return float(np.abs(orbit.state - state).max()) / local_scale(orbit.system, state)


def _check_same_orbit(orbit: PeriodicOrbit, state: Array, period: float) -> None:
    if np.ptp(orbit.nodes, axis=0).max() < 1e-9 * local_scale(orbit.system, state):
        raise InputError("the corrector landed on an equilibrium point, which is not an orbit")
    if max(_moved(orbit, state), abs(orbit.period / period - 1)) > _SAME_ORBIT:
        raise InputError(
            "the corrector landed on a different orbit: the state moved by "
            f"{np.abs(orbit.state - state).max():.2g} and the period from {period:.5g} to "
            f"{orbit.period:.5g}. Check both and the mass ratio, or give more digits"
        )


def _node_count(period: float) -> int:
    return NODES * (1 + 2 * int(min(period / 7, 3)))


def _resampled(orbit: PeriodicOrbit, period: float) -> PeriodicOrbit:
    nodes = orbit.states(node_times(period, _node_count(period)))
    return shoot(PeriodicOrbit(orbit.system, period, nodes))


def _nearest(system: System, state: Array, period: float, trust_period: bool) -> PeriodicOrbit:
    failures = []
    # Some guesses suit fewer, longer arcs: those given near a primary, say.
    for count in (_node_count(period), 3, 1):
        try:
            orbit = shoot(seed_nodes(system, state, period, count), trust_period=trust_period)
            if count != _node_count(period):
                orbit = _resampled(orbit, orbit.period)
            _check_same_orbit(orbit, state, period if trust_period else orbit.period)
            return orbit
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _from_state_alone(system: System, state: Array, longest: float) -> PeriodicOrbit | None:
    """The simplest orbit near the state, unless one of more loops fits it clearly better."""
    best, best_move, least_miss = None, math.inf, math.inf
    for number, (period, miss) in enumerate(returns(system, state, longest)):
        is_early = best is None and number < _MOST_RETURNS
        is_clearly_closer = miss < least_miss / _CLEARLY
        if not (is_early or is_clearly_closer):
            continue
        least_miss = min(least_miss, miss)
        with contextlib.suppress(InputError):
            orbit = _least(_nearest(system, state, period, trust_period=False))
            if (move := _moved(orbit, state)) < best_move / _CLEARLY:
                best, best_move = orbit, move
        if best_move < _EXACT:
            break
    return best


def _least(orbit: PeriodicOrbit) -> PeriodicOrbit:
    """The same orbit flown once. In the ER3BP, a period is a whole number of the primaries'."""
    laps = np.arange(_MOST_LAPS, 1, -1)
    if orbit.system.eccentricity:
        laps = laps[round(orbit.period / (2 * np.pi)) % laps == 0]
    misses = np.abs(orbit.states(orbit.period / laps) - orbit.state).max(axis=1)
    closed = laps[misses < 1e-6 * np.ptp(orbit.nodes, axis=0).max() + 1e-10]
    return _resampled(orbit, orbit.period / closed[0]) if len(closed) else orbit


def _against(orbit: PeriodicOrbit, state: Array, period: float) -> Corrected:
    """Hold the orbit that the state gives against the period that came with it."""
    ratio = period / orbit.period
    laps = round(ratio) if ratio > 0.75 else 0.5
    if abs(ratio / laps - 1) > _SAME_ORBIT:
        in_days = abs(period / orbit.period_days - 1) < 0.03
        raise InputError(
            f"the state repeats after {orbit.period:.5g}, so the period {period:g} "
            + ("seems to be in days" if in_days else "belongs to a different orbit")
            + ": correct it, or leave it out"
        )
    if laps != 1:
        with contextlib.suppress(InputError):
            orbit = correct(orbit.system, state, period / laps).orbit
    whole = max(int(laps), 1)
    repeated = PeriodicOrbit(orbit.system, whole * orbit.period, np.tile(orbit.nodes, (whole, 1)))
    return Corrected(orbit, laps, repeated if whole > 1 else orbit)


def correct(system: System, state: Array, period: float | None) -> Corrected:
    """The periodic orbit nearest a guessed state, and period if any. Any other is refused."""
    _check_guess(system, state, period)
    if period is None:
        if orbit := _from_state_alone(system, state, _LONGEST_UNSTATED):
            return Corrected(orbit, 1, orbit)
        raise NotConvergedError(
            f"the state does not come back to itself within {_LONGEST_UNSTATED:g} time units: "
            "check it and the mass ratio, give more digits, or give the period"
        )

    def alone() -> PeriodicOrbit | None:
        longest = max(2.1 * period, 7.0)
        return None if system.eccentricity else _from_state_alone(system, state, longest)

    try:
        fitted = _nearest(system, state, period, trust_period=True)
    except InputError:
        if (orbit := alone()) is None:
            raise
        return _against(orbit, state, period)
    moved = _moved(fitted, state)
    suspect = moved > _SUSPECT * local_scale(system, state)
    if suspect and (orbit := alone()) and _moved(orbit, state) < moved / 4:
        return _against(orbit, state, period)
    least = _least(fitted)
    return Corrected(least, round(fitted.period / least.period), fitted)
