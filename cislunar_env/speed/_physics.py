"""The integrators against their peers."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._manifest import ROLES
from cislunar_env.dynamics import EARTH_MOON, Ephemeris, propagate
from cislunar_env.dynamics.bodies import SHIPPED_KERNEL, open_spk
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import load_task
from cislunar_env.envs.reference.building import ephemeris_reference
from cislunar_env.speed._peers import Heyoka, scipy_ephemeris_step
from cislunar_env.speed._timing import Measured, at_least, at_most, race, timed

_ARCS = 4096
# Half a revolution of C1: so long that heyoka's call overhead is about 1% of its time.
_DURATION = math.pi / 2
_ALIKE = 2.0  # errors within this factor count as equal


def arcs_of_c1(count: int) -> tuple[Array, Array]:
    """States all around C1 in order of phase, which suits a batch integrator best, and thrusts."""
    orbit, random = load_task(ROLES.circular).orbit, np.random.default_rng(0)
    states = orbit.states(np.arange(count) * orbit.period / count)
    return states + random.normal(0, 1e-4, (count, 6)), random.normal(0, 1e-3, (count, 3))


def propagation() -> Iterator[Measured]:
    """heyoka gets the loosest tolerance that matches our error, and its best batch size."""
    name, (states, controls) = "Batched propagation, over heyoka's time", arcs_of_c1(_ARCS)
    ours = functools.partial(propagate, EARTH_MOON, states, _DURATION, control=controls)
    heyoka = functools.partial(Heyoka, EARTH_MOON, states, controls, _DURATION)
    try:
        heyoka(4, 1e-11)
    except ImportError:
        yield Measured(name, None, "", 0.5, True, "heyoka is not installed: add the `speed` extra")
        return
    exact = heyoka(4, 1e-20).ends()
    error = np.abs(ours() - exact).max()
    for tolerance in 10.0 ** -np.arange(11, 17):
        if (peer_error := np.abs(heyoka(4, tolerance).ends() - exact).max()) <= _ALIKE * error:
            break
    peers = [heyoka(size, tolerance) for size in (4, 8, 16, 32)]
    peer = min(peers, key=lambda peer: np.median([peer.seconds_per_state() for _ in range(9)]))
    ratios, our_s, peer_s = race(timed(ours, _ARCS), peer.seconds_per_state)
    detail = (
        f"{1e9 * our_s:.0f} ns an arc, error {error:.0e}; "
        f"heyoka {1e9 * peer_s:.0f} ns in batches of {peer.size}, error {peer_error:.0e}"
    )
    yield at_most(0.5, name, ratios, detail)


def ephemeris() -> Iterator[Measured]:
    """Steps of halo-ephemeris, all along its reference."""
    task = load_task(ROLES.ephemeris)
    times, duration_s = task.model.times[:_ARCS], float(task.model.durations_s.mean())
    states_km = ephemeris_reference(task.config).states(times) * STATE_UNITS_KM
    ours = functools.partial(Ephemeris().propagate, states_km, times * UNIT_S, duration_s)
    few = np.arange(0, len(times), len(times) // 4)

    with open_spk(SHIPPED_KERNEL) as spk:

        def peer() -> Array:
            starts = zip(states_km[few], times[few] * UNIT_S, strict=True)
            return np.array([scipy_ephemeris_step(spk, *start, duration_s) for start in starts])

        ratios, peer_s, our_s = race(timed(peer, len(few)), timed(ours, len(times)), rounds=15)
        plain = Ephemeris().replace(j2=False, c22=False).propagate(*ours.args)
        apart_m = 1e3 * np.abs(plain[few] - peer())[:, :3].max()
    detail = f"{1e9 * our_s:.0f} ns a step; DOP853 {1e3 * peer_s:.1f} ms; {apart_m:.0e} m apart"
    yield at_least(2000, "Ephemeris propagation, speed-up over SciPy and jplephem", ratios, detail)
