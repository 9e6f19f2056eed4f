"""Carrying a resonant CR3BP orbit into the ER3BP, by continuation in eccentricity."""

import dataclasses
from fractions import Fraction

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.orbits._correction import NotConvergedError, shoot, with_period
from cislunar_env.orbits.families import blend
from cislunar_env.orbits.periodic import PeriodicOrbit

_MAX_REVOLUTIONS = 12
_MAX_MONTHS = 4
_ECCENTRICITY_STEP = 0.005


def resonance(period: float) -> Fraction | None:
    """The period as a simple fraction of the primaries', if it is one to four digits."""
    ratio = Fraction(period / (2 * np.pi)).limit_denominator(_MAX_REVOLUTIONS)
    close = abs(2 * np.pi * float(ratio) / period - 1) < 5e-4
    return ratio if close and ratio.numerator <= _MAX_MONTHS else None


def continue_in_eccentricity(orbit: PeriodicOrbit, eccentricity: float) -> PeriodicOrbit:
    """The ER3BP orbit that grows out of `orbit`, with its start at the primaries' periapsis."""
    ratio = resonance(orbit.period)
    if ratio is None:
        raise InputError(
            f"only a resonant orbit continues into the ER3BP, and the period {orbit.period:.6f} is "
            f"not 2 pi n / m with n up to {_MAX_MONTHS} and m up to {_MAX_REVOLUTIONS}: choose "
            "such a period from the orbit's family"
        )
    orbit = shoot(orbit, with_period(2 * np.pi * float(ratio)))
    nodes = np.tile(orbit.nodes, (ratio.denominator, 1))
    previous = current = PeriodicOrbit(orbit.system, 2 * np.pi * ratio.numerator, nodes)
    step = _ECCENTRICITY_STEP
    while (reached := current.system.eccentricity) < eccentricity:
        target, last_step = (
            min(reached + step, eccentricity),
            reached - previous.system.eccentricity,
        )
        guess = blend(previous, current, 1 + (target - reached) / last_step if last_step else 1)
        guess = dataclasses.replace(guess, system=orbit.system.replace(eccentricity=target))
        try:
            previous, current = current, shoot(guess, iterations=10)
        except NotConvergedError:
            if (step := step / 2) < _ECCENTRICITY_STEP / 64:
                raise NotConvergedError(
                    f"continuation into the ER3BP did not converge beyond eccentricity "
                    f"{reached:.4f}: lower it, or choose another resonance"
                ) from None
    return current
