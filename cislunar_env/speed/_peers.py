"""The integrators that `cislunar speed` races against, each given its best case."""

import time
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import System
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.dynamics.times import J2000_JD

_GM_KM3_S2 = {"moon": 4902.8001184575496, "earth": 398600.43550702266, "sun": 1.3271244004127942e11}


def _rates(mu: float, state: Any, control: Any) -> list[Any]:
    """The CR3BP on scalars: quick for SciPy to call, and symbolic for heyoka."""
    x, y, z, vx, vy, vz = state
    off_axis = y**2 + z**2
    far = (1 - mu) * ((x + mu) ** 2 + off_axis) ** -1.5
    near = mu * ((x - (1 - mu)) ** 2 + off_axis) ** -1.5
    pull = far + near
    ax = 2 * vy + x - pull * (x + mu) + near + control[0]
    return [vx, vy, vz, ax, -2 * vx + y - pull * y + control[1], -pull * z + control[2]]


def scipy_step(
    system: System, state: Array, control: Array, duration: float, tolerance: float
) -> Array:
    from scipy.integrate import solve_ivp  # slow to import

    mu, thrust = system.mass_ratio, control.tolist()
    options = {"method": "DOP853", "rtol": tolerance, "atol": tolerance}
    return solve_ivp(
        lambda _, y: _rates(mu, y.tolist(), thrust), (0, duration), state, **options
    ).y[:, -1]


def scipy_ephemeris_step(spk: Any, state_km: Array, epoch_tdb_s: float, duration_s: float) -> Array:
    """Point masses alone, which spares it the work of the Moon's J2 and C22."""
    from scipy.integrate import solve_ivp  # slow to import

    segments = {pair: spk[pair] for pair in ((3, 301), (3, 399), (0, 3), (0, 10))}

    def rates(elapsed_s: float, state: Array) -> Array:
        days, r = (epoch_tdb_s + elapsed_s) / DAY_S, state[:3]
        at = {pair: segment.compute(J2000_JD, days) for pair, segment in segments.items()}
        pull = -_GM_KM3_S2["moon"] * r / (r @ r) ** 1.5
        for name, body in (("earth", at[3, 399]), ("sun", at[0, 10] - at[0, 3])):
            far, near = body - at[3, 301], body - at[3, 301] - r
            pull += _GM_KM3_S2[name] * (near / (near @ near) ** 1.5 - far / (far @ far) ** 1.5)
        return np.concatenate([state[3:], pull])

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "first_step": duration_s / 2}
    return solve_ivp(rates, (0, duration_s), state_km, **options).y[:, -1]


class Heyoka:
    """heyoka's batch integrator compiled with fast math."""

    def __init__(
        self,
        system: System,
        states: Array,
        controls: Array,
        duration: float,
        size: int,
        tolerance: float,
    ) -> None:
        import heyoka

        variables = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
        rates = _rates(system.mass_ratio, variables, [heyoka.par[i] for i in range(3)])
        self.size, self._duration = size, duration
        self._states, self._controls = (
            a.reshape(-1, size, a.shape[1]).mT.copy() for a in (states, controls)
        )
        self._ends = np.empty_like(self._states)
        self._integrator = heyoka.taylor_adaptive_batch(
            list(zip(variables, rates, strict=True)),
            self._states[0],
            pars=self._controls[0],
            tol=tolerance,
            fast_math=True,
        )

    def seconds_per_state(self) -> float:
        """Only its own calls are timed, and not the copying of states in and out."""
        integrator, spent_s = self._integrator, 0.0
        state, parameters, advance = integrator.state, integrator.pars, integrator.propagate_for
        for start, control, end in zip(self._states, self._controls, self._ends, strict=True):
            state[:], parameters[:] = start, control
            integrator.set_time(0.0)
            began = time.perf_counter()
            advance(self._duration)
            spent_s += time.perf_counter() - began
            end[:] = state
        return spent_s / (len(self._states) * self.size)

    def ends(self) -> Array:
        self.seconds_per_state()
        return self._ends.mT.reshape(-1, 6)
