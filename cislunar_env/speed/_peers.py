"""The integrators that `cislunar speed` races against, each given its best case."""

import time
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.dynamics import System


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


class Heyoka:
    """heyoka's batch integrator at tolerance 1e-12, compiled with fast math."""

    def __init__(
        self, system: System, states: Array, controls: Array, duration: float, size: int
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
            tol=1e-12,
            fast_math=True,
        )

    def seconds_per_state(self) -> float:
        """Only its own calls are timed, and not the copying of states in and out."""
        integrator, spent_s = self._integrator, 0.0
        state, parameters, advance = integrator.state, integrator.pars, integrator.propagate_for
        for start, control, end in zip(self._states, self._controls, self._ends, strict=True):
            state[:], parameters[:] = start, control
            began = time.perf_counter()
            advance(self._duration)
            spent_s += time.perf_counter() - began
            end[:] = state
        return spent_s / (len(self._states) * self.size)

    def ends(self) -> Array:
        return self._ends.mT.reshape(-1, 6)
