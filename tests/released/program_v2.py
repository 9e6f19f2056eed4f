"""A program written against commit 2ae4642, in that release's own words.

make_v2.py runs it at that commit and stores what it computes. The tests run it again.
"""

import gymnasium
import numpy as np

from cislunar_env import control, dynamics, envs, evaluation
from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC, FloquetLQR, SafetyFilter, SafetyWrapper

STEPS = 24
START = {"phase": 0.25, "deviation": [2.5e-4, 1e-4, -1e-4, 5e-5, 0, 1e-4]}
MODEL_ARRAYS = """
    states times durations durations_s next_rows delta_v_prices_m_s sun_turns growth push_directions
    cancel_prices_m_s impulse_prices_m_s perilunes_s perilune_steps state_matrices control_matrices
    sunlight_matrices reference_sunlight unstable_directions
"""


class FilteredLQR(control.BatchPolicy):
    """That release's manual gave this example."""

    def __init__(self, env):
        super().__init__(env)
        weights = control.LQRWeights(beta_r=0.05, beta_v=0.05, alpha=1.0, gamma=(20, 0, 0, 0, 0, 0))
        self.gains = control.held_thrust_gains(self.task.model, weights)
        self.forced = control.forced_response(self.task)
        self.filter = control.KalmanFilter(self.task)

    def act(self, observations, memory, starts):
        estimate = self.filter.update(observations=observations, memory=memory, starts=starts)
        free = np.einsum("kij,kj->ki", self.forced[estimate.rows], estimate.sunlight)
        controls = control.linear_feedback(
            gains=self.gains, rows=estimate.rows, deviations=estimate.deviations - free
        )
        actions = self.task.action_from_control(control=estimate.commands(controls=controls))
        self.filter.command(memory=memory, actions=actions)
        self.last_estimate = estimate
        return actions


class HalvedLQR(FloquetLQR):
    """A subclass that changes what a baseline does."""

    def act(self, observations, memory, starts):
        return 0.9 * super().act(observations, memory, starts)


def decisions(policy, task):
    """What a policy saw and did at the start of an episode, and its last state."""
    env, state, steps = envs.StationKeepingEnv(task), None, []
    start = START | {"phase": 0.0} if env.task.config.ephemeris else START
    observation, _ = env.reset(seed=3, options=start)
    for _ in range(min(STEPS, env.task.config.steps)):
        action, state = policy.predict(observation, state)
        steps.append([*observation, *action])
        observation, _, terminated, _, _ = env.step(action)
        if terminated:
            break
    return np.array(steps), state


def flights():
    found = {}
    for name in ("HaloEphemeris", "Gateway", "HaloFaults"):
        env, steps = gymnasium.make(f"cislunar/{name}-v0"), []
        env.reset(seed=7)
        for step in range(3 if name == "Gateway" else 24):
            observation, reward, *_, info = env.step(0.22 * np.sin(step + np.arange(3)))
            steps.append([*observation, reward, *info["state"], info["delta_v_m_s"]])
        found[name] = steps
    return found


def ephemeris():
    epoch = dynamics.tdb_seconds("2027-01-07T15:30:59Z")
    state = [7515.6, 20208.1, -68140.5, -0.07367, -0.01513, -0.01261]
    model = dynamics.Ephemeris(moon=True, earth=True, sun=True, j2=False, c22=True, eclipses=True)
    push = {"thrust_m_s2": (1e-6, 0, 0), "solar_pressure_m_s2": 6e-8}
    end = model.propagate(state_icrf_km=state, epoch_tdb_s=epoch, duration_s=3e5, **push)
    return {
        "end": end,
        "matrix": model.transition_matrix(state, epoch, 3e5, **push),
        "rotating": model.to_rotating(state_icrf_km=state, epoch_tdb_s=epoch),
        "from_earth": model.recentre(state, epoch, old="moon", new="earth"),
        "three_body": dynamics.propagate(
            dynamics.EARTH_MOON, [1.14, 0, 0.15, 0, -0.22, 0], 1, sunlight=(1e-4, 0), sun_rate=-1
        ),
    }


def model_and_task(name):
    task = envs.load_task(name)
    model, rows = task.model, np.array([0, 5, 9])
    seen = np.array([envs.StationKeepingEnv(task).reset(seed=seed)[0] for seed in range(3)])
    deviations, sunlight = task.deviation(observation=seen), task.sunlight(observation=seen)
    linear = model.linearise(rows=rows, deviations=deviations, steps=2)
    return {array: getattr(model, array)[rows] for array in MODEL_ARRAYS.split()} | {
        "facts": [len(model), model.is_ring, model.impulsive, task.config.operational],
        "row": model.row(observations=seen),
        "ahead": model.ahead(rows=rows, steps=np.array([-7, 1, 70])),
        "fly": model.fly(rows=rows, deviations=deviations, controls=1e-5, sunlight=sunlight + 1e-6),
        "linearise": linear.control_matrices,
        "coasting": model.coasting(rows=rows, steps=np.array([1, 2, 3])).control_matrices,
        "partway": model.partway(rows=rows, shares=0.5)[0],
        "read": [task.phase(seen), task.fix_age(seen), task.thrusting(seen), task.gate_open(seen)],
        "rewritten": task.with_deviations(observations=seen, deviations=2 * deviations),
        "scaled": [task.scaled.solar_pressure, task.scaled.weakest_control, task.scaled.corridor],
    }


def control_parts():
    task = envs.load_task("halo-faults", revolutions=1)
    model, rows, policy = task.model, np.arange(8), FilteredLQR(task)
    flown, memory = decisions(policy, task)
    estimate, start = policy.last_estimate, np.array(START["deviation"])
    stages = control.Stages(
        state_matrices=model.state_matrices[rows],
        control_matrices=model.control_matrices[rows],
        offsets=np.zeros((8, 6)),
        cost_m_s=model.delta_v_prices_m_s[rows],
        limit=np.full(8, task.scaled.strongest_control),
        radius=np.full(8, task.scaled.corridor),
        gauges=np.tile(3 * np.eye(1, 6), (8, 1, 1)),
    )
    sizes = {"horizon_days": 20, "fine_steps": 4, "coarse_stages": 8}
    planner = control.Planner(task, near_radius=0.9, far_radius=0.6, exact=False, **sizes)
    guess = np.zeros((planner.steps, 6))
    attempt = planner.plan(row=3, deviation=start, sunlight=np.zeros(2), guess=guess)
    safe, changed = control.SafeSet(task).nearest(estimate=estimate, controls=np.full((1, 3), 2e-3))
    return {
        "flown": flown,
        **{f"memory_{key}": memory[key] for key in ("mean", "row", "sunlight", "command")},
        "estimate": [*estimate.rows, *estimate.pressure, *estimate.thruster_bias[0]],
        "covariance": np.sqrt(np.diag(estimate.covariance[0])),
        "settled": np.sqrt(np.diag(policy.filter.settled_covariances()[3])),
        "gauges": stages.gauges[0],
        "plan": control.least_delta_v(task=task, start=start, stages=stages).delta_v_m_s,
        "forecast": np.linalg.norm(attempt.forecast.controls, axis=1).sum(),
        "safe": [*safe[0], *changed],
        "dead_zone": control.dead_zone(task=task).edge[:, 5],
        "perilune": control.perilune_gauges(model=model)[5],
        "finite_horizon": control.finite_horizon_gains(model, control.LQRWeights())[5],
        "as_observed": control.forced_response(task=task, as_observed=True)[2, 5],
    }


def policies():
    task = envs.load_task("halo-ops", revolutions=2)
    built = {
        "subclass": HalvedLQR(task),
        "filtered_mpc": SafetyFilter(policy=MPC(env=task, patch=True), env=task),
        "filtered_coast": SafetyFilter(load_policy("coast", task), task),
        "filtered_own": SafetyFilter(FilteredLQR(task), task),
        "filtered_subclass": SafetyFilter(HalvedLQR(task), task),
    }
    found = {}
    for name, policy in built.items():
        episodes = evaluation.evaluate(policy, task, [0, 1])
        found[name] = [episodes.score_m_s, episodes.interventions, episodes.solves > 0]
    wrapped = SafetyWrapper(env=envs.StationKeepingEnv(task))
    wrapped.reset(seed=0)
    infos = [wrapped.step(np.full(3, 0.5))[-1] for _ in range(STEPS)]
    return found | {"wrapper": [infos[-1]["interventions"], infos[-1]["delta_v_m_s"]]}


PARTS = {
    "flights": flights,
    "ephemeris": ephemeris,
    "halo-ops": lambda: model_and_task("halo-ops"),
    "gateway": lambda: model_and_task("gateway"),
    "control": control_parts,
    "policies": policies,
}
