"""Exported controllers are compiled, with every warning an error, and flown in closed loop."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.agents.agent import Agent, Weights, observation_layout
from cislunar_env.agents.loading import SHIPPED, trained_task
from cislunar_env.agents.recipe import Recipe
from cislunar_env.baselines.by_name import tuned_policy
from cislunar_env.baselines.x_axis_crossing import CrossingTuning
from cislunar_env.control import Law, Pipeline
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.envs.reference.building import ephemeris_reference
from cislunar_env.evaluation import evaluate
from cislunar_env.flight.c_code import c_code
from cislunar_env.flight.library import STRICT, CompiledController, build_library, c_compiler
from cislunar_env.flight.vectors import flown_vectors

from .controllers import (
    NOT_AT_A_STEP,
    NOT_FINITE,
    OK,
    RELEASED,
    Guidance,
    compiled,
    kinds,
    needs_compiler,
    policy_of,
)


@needs_compiler
@pytest.mark.parametrize(
    ("name", "task"),
    [
        ("floquet-lqr", "halo"),
        ("tuned-lqr", "halo-ops"),
        ("lqg", "halo-faults"),
        ("x-axis-crossing", "gateway"),
        ("ppo", "halo"),
        ("ppo", "halo-ops"),
        ("ppo-kalman", "nrho-ops"),
        ("gains-halo", "halo"),
        ("pretrained", "halo-elliptic"),
        ("pretrained", "halo-ops"),
        ("pretrained", "gateway"),
        ("lqg", "halo-uncertain"),
        ("pretrained", "halo-uncertain"),
        ("pretrained", "halo-recovery"),
        ("ppo-kalman", "halo-recovery"),
        ("pretrained-halo-family", "halo-ops"),
    ],
)
@pytest.mark.long
def test_it_scores_as_the_python_policy_does(tmp_path, name, task):
    """In ten revolutions, rounding errors do not grow until the two fly apart."""
    task = load_task(task, revolutions={"halo-elliptic": 5, "halo-recovery": 4}.get(task, 10))
    policy = load_policy(name, task)
    in_c = evaluate(CompiledController(compiled(policy, tmp_path), task), task, range(16))
    in_python = evaluate(policy, task, range(16))
    assert in_python.is_success.all()
    assert in_c.score_m_s.mean() == pytest.approx(in_python.score_m_s.mean(), rel=0.01)


@needs_compiler
@pytest.mark.filterwarnings("ignore:an agent trained on")
@pytest.mark.parametrize(
    "file",
    [
        "v1/weights/sac",
        "v1/weights/steering-filter",
        "v1/weights/residual-floquet-lqr",
        "v2/weights/mirror-safety",
        "v2/weights/residual-lqg",
        "v2/weights/steering-mirror",
    ],
)
@pytest.mark.long
def test_every_design_of_a_trained_agent_acts_as_in_python(tmp_path, cislunar, file):
    weights = RELEASED / f"{file}.safetensors"
    assert cislunar("export", weights, "--out", "agent.c").status == 0
    task = load_task(trained_task(str(weights)))
    assert_acts_alike(load_policy(weights, task), build_library(tmp_path / "agent.c"))


@needs_compiler
@pytest.mark.parametrize("floquet_modes", [True, False])
def test_an_agent_with_a_history_acts_as_in_python(tmp_path, floquet_modes):
    task = load_task("halo-faults", navigation_loss=0.3, insertion_position_km=1)
    random = np.random.default_rng(0)
    layers = [(random.normal(0, 0.1, shape), np.zeros(shape[0])) for shape in ((8, 45), (3, 8))]
    layers = [(weight.astype(np.float32), bias) for weight, bias in layers]
    recipe = Recipe(design={"history": 2, "mirror": True, "floquet_modes": floquet_modes})
    agent = Agent(
        task, Weights(layers, recipe, 0, 0, task.config.plain(), observation_layout(task))
    )
    assert_acts_alike(agent, compiled(agent, tmp_path))


@needs_compiler
@pytest.mark.long
def test_a_missions_delay_anomalies_and_gravity_field_reach_the_c_code(tmp_path):
    task = load_task("capstone-like", revolutions=6)
    policy = tuned_policy(task, CrossingTuning(kalman_filter=True))
    assert_acts_alike(policy, compiled(policy, tmp_path))


@needs_compiler
@pytest.mark.parametrize("algorithm", ["trpo", "tqc", "crossq", "recurrent-ppo"])
@pytest.mark.long
def test_an_agent_of_sb3_contrib_acts_as_in_python_or_says_why_not(cislunar, tiny, algorithm):
    brief = "--set", f"algorithm={algorithm}", "--set", "checkpoints=1", "--steps", 1024
    assert cislunar("train", tiny, *brief, "--out", "run").status == 0
    exported = cislunar("export", "run", "--out", "agent.c")
    if algorithm == "recurrent-ppo":
        assert exported.refused("LSTM", "design.history") and not Path("agent.h").exists()
    else:
        policy = load_policy("run", trained_task("run"))
        assert_acts_alike(policy, build_library(Path("agent.c")))


@needs_compiler
@pytest.mark.parametrize("kind", kinds("linear", "gain", "guarded"))
def test_each_kind_does_what_python_does_at_every_step_through_both_entry_points(tmp_path, kind):
    policy = policy_of(kind)
    guide = Guidance(policy, tmp_path)
    assert_acts_alike(policy, guide.library)
    flown = flown_vectors(policy, 1, most_steps=policy.task.config.steps)
    assert len(flown.records) >= min(policy.task.config.steps, 12)
    for record, expected in zip(flown.records, flown.commands, strict=True):
        status, vector, duration_s = guide.on(record)
        assert (status, duration_s) == (OK, pytest.approx(expected[3]))
        assert np.linalg.norm(vector - expected[:3]) <= 0.005 * np.linalg.norm(expected[:3])


@needs_compiler
@pytest.mark.parametrize(
    "kind", ["guarded", pytest.param("guarded impulses", marks=pytest.mark.long)]
)
def test_the_safety_filter_in_c_holds_a_spacecraft_that_would_coast_away(tmp_path, kind):
    guarded, seeds = policy_of(kind), range(3)
    task, folders = guarded.task, [tmp_path / name for name in "ab"]
    flown = []
    for policy, folder in zip((guarded, Pipeline(guarded.law)), folders, strict=True):
        folder.mkdir()
        flown.append(evaluate(CompiledController(compiled(policy, folder), task), task, seeds))
    held, left = flown
    assert held.is_success.all() and held.burns.min() > 0
    assert not left.is_success.any() and not left.burns.any()
    assert evaluate(guarded, task, seeds).interventions.min() > 5


def assert_acts_alike(policy, library):
    in_c, env = CompiledController(library, policy.task), StationKeepingEnv(policy.task)
    observation, states, over, largest = env.reset(seed=0)[0], [None, None], False, 0
    while not over:
        action, states[0] = policy.predict(observation, states[0])
        action_in_c, states[1] = in_c.predict(observation, states[1])
        assert action_in_c == pytest.approx(action, abs=2e-3)
        observation, _, terminated, truncated, _ = env.step(action)
        over, largest = terminated or truncated, max(largest, np.abs(action).max())
    assert largest > 1e-3


def in_kilometres(system, anomaly, state):
    """From the Moon, with the frame's pulsation undone by differences in Kepler's equation."""
    e = system.eccentricity

    def position_and_time(nu):
        eccentric = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(nu / 2))
        from_moon = state[:3] + state[3:] * (nu - anomaly) - [1 - system.mass_ratio, 0, 0]
        distance_km = system.length_unit_km * (1 - e * np.cos(eccentric))
        return np.append(distance_km * from_moon, eccentric - e * np.sin(eccentric))

    change = position_and_time(anomaly + 1e-5) - position_and_time(anomaly - 1e-5)
    elapsed_s = change[3] % (2 * np.pi) * system.time_unit_s
    return np.append(position_and_time(anomaly)[:3], change[:3] / elapsed_s)


@needs_compiler
@pytest.mark.parametrize(
    ("name", "task"),
    [("floquet-lqr", "halo-elliptic"), ("pretrained", "halo-ops"), ("ppo", "halo")],
)
def test_the_flight_entry_point_gives_the_thrust_that_the_simulator_delivers(tmp_path, name, task):
    exact_thruster = {"thrust_magnitude_error": 0, "thrust_direction_error_deg": 0}
    task = load_task(task, **exact_thruster)
    model, policy, env = task.model, load_policy(name, task), StationKeepingEnv(task)
    guide, state, burns = Guidance(policy, tmp_path), None, 0
    observation, info = env.reset(seed=1)
    for _ in range(200):
        seen = task.decode(observation)
        node, measured = seen.nodes[0], model.states[seen.nodes[0]] + seen.deviations[0]
        time_s = model.durations_s[:node].sum() + 3 * model.durations_s.sum()
        sun = observation[task.observation_parts.get("sun", slice(0, 2))]
        state_km = in_kilometres(task.system, seen.epochs[0], measured)
        status, thrust_m_s2, duration_s = guide(time_s, state_km, sun, seen.fix_ages[0])
        action, state = policy.predict(observation, state)
        spent_m_s = info["delta_v_m_s"]
        observation, _, _, _, info = env.step(action)
        burn_m_s = info["delta_v_m_s"] - spent_m_s
        direction = action / max(np.linalg.norm(action), 1e-30)
        assert status == OK
        assert thrust_m_s2 * duration_s == pytest.approx(burn_m_s * direction, abs=1e-4)
        burns += burn_m_s > 1e-3
    assert burns > 3


@needs_compiler
def test_its_burns_in_the_icrf_hold_the_nrho_in_the_public_propagator(tmp_path):
    task = load_task("gateway")
    reference, forces = ephemeris_reference(task.config), task.config.ephemeris.forces()
    guide = Guidance(load_policy("x-axis-crossing", task), tmp_path)
    errors_km = []
    for obeyed in (0, 1):
        time_s = task.model.times[0] * UNIT_S
        state_km = reference.states(np.array([time_s / UNIT_S]))[0] * STATE_UNITS_KM
        state_km += [2, 0, 0, 0, 2e-5, 0]
        for _ in range(20 * task.config.steps_per_revolution):
            status, burn_m_s, duration_s = guide(time_s, state_km)
            assert status == OK
            state_km[3:] += obeyed * burn_m_s / 1000
            state_km, time_s = forces.propagate(state_km, time_s, duration_s), time_s + duration_s
        nominal_km = reference.states(np.array([time_s / UNIT_S]))[0] * STATE_UNITS_KM
        errors_km.append(np.linalg.norm((state_km - nominal_km)[:3]))
    assert errors_km[0] > 2000
    assert errors_km[1] < 100


@needs_compiler
def test_it_commands_nothing_on_bad_navigation_or_in_an_outage(tmp_path, halo):
    guide, step_s = Guidance(load_policy("floquet-lqr", halo), tmp_path), halo.model.durations_s[0]
    far_km = in_kilometres(halo.system, 0, halo.model.states[0])
    far_km[0] += 150
    assert guide(0, far_km)[1].any()
    for status, (given, thrust, _) in [
        (NOT_FINITE, guide(np.nan, far_km)),
        (NOT_FINITE, guide(0, far_km + np.inf)),
        (NOT_AT_A_STEP, guide(0.25 * step_s, far_km)),
        (OK, guide(0, far_km, available=False)),
    ]:
        assert (given, thrust.any()) == (status, False)
    assert guide(0.25 * step_s, far_km)[2] == pytest.approx(0.75 * step_s)


@needs_compiler
def test_it_needs_only_the_maths_library_and_its_header_stands_alone(cislunar):
    assert cislunar("export", "lqg", "--task", "halo-ops", "--out", "lqg.c").status == 0
    assert set(re.findall("#include (.*)", Path("lqg.c").read_text())) == {"<math.h>", "<stddef.h>"}
    main = '#include "lqg.h"\nint main(void) { return cislunar_memory_size() < 400; }\n'
    Path("main.c").write_text(main)
    subprocess.run([c_compiler(), *STRICT, "main.c", "lqg.c", "-lm", "-o", "main"], check=True)
    subprocess.run(["./main"], check=True)


@needs_compiler
def test_a_users_names_stay_inside_the_comments(tmp_path):
    name = "a */ #error one\n#error two ??/\n /* é \\"
    code = c_code(load_policy("coast", load_task("halo", name=name.replace("\n", " "))), name)
    (tmp_path / "named.c").write_text(code.source, "ascii")
    assert build_library(tmp_path / "named.c").cislunar_memory_size() > 0
    assert code.header.count("#error two") == 2


def test_it_records_the_task_and_the_checksum_in_the_weight_file(cislunar):
    facts = cislunar("export", "pretrained-halo-ops", "--out", "code/a.c", "--json").json
    header = Path("code/a.h").read_text()
    checksum = re.search("of the weights: ([0-9a-f]{64})", header)[1]
    assert checksum.encode() in (SHIPPED / "pretrained-halo-ops.safetensors").read_bytes()
    assert "Task:    halo-ops" in header
    assert facts["files"] == ["code/a.c", "code/a.h"]


def test_what_cannot_be_exported_is_refused_with_the_cause_and_leaves_nothing(cislunar, halo):
    assert cislunar("export", "mpc", "--task", "halo", "--out", "a.c").refused("MPC", "heap")
    residual = RELEASED / "v3/weights/residual-mpc.safetensors"
    assert cislunar("export", residual, "--out", "a.c").refused("corrects a", "MPC", "heap")
    assert cislunar("export", "--out", "a.c").refused("name the policy")
    Path("a.h").write_text("mine")
    assert cislunar("export", "lqr", "--task", "halo", "--out", "a.c").refused("a.h")
    assert [path.name for path in Path().iterdir()] == ["a.h"]
    assert Path("a.h").read_text() == "mine"

    class Mine(Law):
        def decide(self, estimate, memory, starts):
            return -estimate.deviations[:, 3:]

    with pytest.raises(ValueError, match="your own Python"):
        c_code(Pipeline(Mine(halo)), "mine")
