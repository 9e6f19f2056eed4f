"""Timing the simulator and the trainer against their peers."""

from collections.abc import Callable, Iterator

from cislunar_env.speed import _agents, _closed_loop, _environments, _interfaces, _physics, _waits
from cislunar_env.speed._hardware import hardware
from cislunar_env.speed._timing import Measured

__all__ = ["MEASURES", "Measured", "hardware"]

MEASURES: dict[str, Callable[[], Iterator[Measured]]] = {
    measure.__name__.replace("_", "-"): measure
    for measure in (
        _physics.propagation,
        _physics.ephemeris,
        _environments.vector_step,
        _environments.harder_steps,
        _environments.single_step,
        _environments.threads,
        _environments.scaling,
        _environments.memory,
        _interfaces.drawn_sizes,
        _interfaces.jax_step,
        _interfaces.dataset,
        _waits.start_up,
        _waits.commands,
        _agents.decisions,
        _agents.training,
        _agents.time_to_agent,
        _closed_loop.time_to_gradient_agent,
        _closed_loop.mpc_step,
        _closed_loop.recovery_decision,
        _closed_loop.evaluation,
        _closed_loop.flight_code,
    )
}
