"""Called as real flight software will one day call it, the exported code stays safe."""

import ctypes
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

from cislunar_env.baselines import FloquetLQR
from cislunar_env.dynamics import propagate, true_anomaly_from_time
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import StationKeepingEnv, load_task
from cislunar_env.envs.reference.building import ephemeris_reference
from cislunar_env.flight.library import STRICT, CompiledController, c_compiler
from cislunar_env.flight.vectors import flown_vectors

from .controllers import (
    IMPLAUSIBLE,
    NOT_AT_A_STEP,
    NOT_FINITE,
    NULL_POINTER,
    OK,
    Command,
    Guidance,
    Navigation,
    export,
    kinds,
    needs_compiler,
    policy_of,
    strongest_command,
)
from .test_c_code import in_kilometres

pytestmark = needs_compiler
TIME, POSITION, VELOCITY, STATE = 0, slice(1, 4), slice(4, 7), slice(1, 7)
SUN, FIX_AGE = slice(7, 9), 9
LONG = pytest.mark.long


def altered(record, where, factor=1.0, shift=0.0):
    record = record.copy()
    record[where] = record[where] * factor + shift
    return record


def bad_records(record):
    """Each with the status that it must get."""
    yield from (
        (altered(record, *change), IMPLAUSIBLE)
        for change in [
            (STATE, 0),
            (STATE, 1000),  # metres for kilometres
            (VELOCITY, 1000),
            (STATE, 1 / 384_400),  # nondimensional
            (POSITION, 1, [384_400, 0, 0]),  # from the Earth
            (POSITION, 1e300),
            (VELOCITY, 1e300),
            (TIME, 0, 1e300),
            (TIME, 0, -1e300),
            (FIX_AGE, 0, 2**31 - 1),
        ]
    )
    for place in range(7):
        yield altered(record, place, 1, np.nan), NOT_FINITE
        yield altered(record, place, 1, -np.inf), NOT_FINITE


@pytest.mark.parametrize(
    "kind",
    [
        "gain",
        "impulses",
        pytest.param("history", marks=LONG),
        pytest.param("scaled gain", marks=LONG),
    ],
)
def test_an_absurd_record_gets_its_status_no_command_and_changes_nothing(tmp_path, kind):
    guide, flown = Guidance(policy := policy_of(kind), tmp_path), flown_vectors(policy, 0, 40)
    for record, expected in zip(flown.records, flown.commands, strict=True):
        before = guide.memory.raw
        for bad, wanted in bad_records(record):
            status, vector, _ = guide.on(bad)
            assert (status, vector.any(), guide.memory.raw) == (wanted, False, before)
        status, vector, _ = guide.on(record)
        assert status == OK and vector == pytest.approx(expected[:3], rel=0.01, abs=1e-9)
    assert flown.commands[:, :3].any()


def test_a_long_sun_and_a_null_pointer_are_refused(tmp_path):
    guide, flown = Guidance(policy := policy_of("gain"), tmp_path), flown_vectors(policy, 0, 1)
    (record,) = flown.records
    assert guide.on(altered(record, SUN, 1.5e8))[0] == IMPLAUSIBLE
    pointers = guide.memory, ctypes.byref(Navigation()), ctypes.byref(Command())
    action = np.ones(3, np.float32)
    arrays = guide.memory, flown.observations[0].ctypes, action.ctypes
    for missing in range(3):
        given = [None if place == missing else each for place, each in enumerate(pointers)]
        assert guide.library.cislunar_guide(*given) == NULL_POINTER
        guide.library.cislunar_act(*(None if i == missing else a for i, a in enumerate(arrays)))
    assert not action.any() and not any(guide.memory.raw)


@pytest.mark.parametrize("kind", ["gain", pytest.param("recovering actor", marks=LONG)])
def test_a_bad_observation_gets_zeros_and_changes_nothing(tmp_path, kind):
    policy = policy_of(kind)
    in_c, state = CompiledController(Guidance(policy, tmp_path).library, policy.task), None
    flown = flown_vectors(policy, 0, 30)
    for observation, expected in zip(flown.observations, flown.actions, strict=True):
        action, state = in_c.predict(observation, state)
        assert action == pytest.approx(expected, abs=2e-3)
        before, bad = state["words"].copy(), [0 * observation, altered(observation, 0, 0, 9e5)]
        for value in (np.nan, np.inf, 1e30):
            bad += [altered(observation, place, 0, value) for place in range(len(observation))]
        for each in bad:
            assert not in_c.predict(each, state)[0].any()
        assert state["words"].tobytes() == before.tobytes()


def closed_loop(guide, task, spoil):
    """A year in the simulator, on records that `spoil` may change. Gives its info and statuses."""
    env, statuses, over = StationKeepingEnv(task), [], False
    observation, _ = env.reset(seed=2)
    model, time_s = task.model, task.model.durations_s[: task.model.node(observation)].sum()
    guide.clear()
    while not over:
        seen = task.decode(observation)
        state_km = in_kilometres(task.system, 0, model.states[seen.nodes[0]] + seen.deviations[0])
        sun = observation[task.observation_parts["sun"]]
        record = np.array([time_s, *state_km, *sun, seen.fix_ages[0], 1, 0])
        status, thrust_m_s2, duration_s = guide.on(spoil(len(statuses), record))
        statuses.append(status)
        observation, _, terminated, truncated, info = env.step(
            task.action_from_thrust(thrust_m_s2 * 1.000001)
        )
        time_s, over = time_s + duration_s, terminated or truncated
    return info, np.array(statuses)


def test_one_bad_record_in_a_year_costs_next_to_nothing(tmp_path):
    guide, task = Guidance(policy_of("gain"), tmp_path), policy_of("gain").task
    clean, statuses = closed_loop(guide, task, lambda step, record: record)
    assert clean["is_success"] and not statuses.any()
    at_a_fix = 50 * task.scaled.fix_interval
    for change in ((STATE, 0), (POSITION, 1, 500), (VELOCITY, 1, 0.002)):

        def spoil(step, record, change=change):
            return altered(record, *change) if step == at_a_fix else record

        info, statuses = closed_loop(guide, task, spoil)
        assert np.flatnonzero(statuses).tolist() == [at_a_fix] and statuses.max() == IMPLAUSIBLE
        assert info["is_success"] and info["delta_v_m_s"] < 1.25 * clean["delta_v_m_s"]


def test_navigation_that_goes_on_disagreeing_with_the_filter_loses_one_step(tmp_path):
    guide, flown = Guidance(policy := policy_of("impulses"), tmp_path), flown_vectors(policy, 0, 30)
    shifts_km = np.random.default_rng(0).normal(0, 400, (30, 3)) * (np.arange(30) >= 10)[:, None]
    answers = [
        guide.on(altered(record, POSITION, 1, shift_km))
        for record, shift_km in zip(flown.records, shifts_km, strict=True)
    ]
    assert [status for status, *_ in answers] == [OK] * 10 + [IMPLAUSIBLE] + [OK] * 19
    assert all(burn.any() for _, burn, _ in answers[11:])


@pytest.mark.parametrize("kind", ["forced", "gain", "impulses"])
def test_a_wrong_sign_or_axis_is_refused_however_long_it_lasts(tmp_path, kind):
    guide, flown = Guidance(policy := policy_of(kind), tmp_path), flown_vectors(policy, 0, 40)
    swapped = flown.records.copy()
    swapped[:, STATE] = swapped[:, STATE][:, [2, 0, 1, 5, 3, 4]]
    flipped = [altered(record, POSITION, -1) for record in flown.records]
    at_rest = [altered(record, VELOCITY, 0) for record in flown.records]
    from_earth = [altered(record, POSITION, 1, [384_400, 0, 0]) for record in flown.records]
    for records in (swapped, flipped, at_rest, from_earth):
        guide.clear()
        assert {guide.on(record)[0] for record in records} == {IMPLAUSIBLE}


@pytest.mark.parametrize("kind", ["linear", "gain"])
def test_a_spacecraft_that_is_truly_far_away_is_steered_from_its_second_record(tmp_path, kind):
    guide, task = Guidance(policy_of(kind), tmp_path), policy_of(kind).task
    model, answers = task.model, []
    state = model.states[0] + [8000 / task.system.length_unit_km, 0, 0, 0, 0, 0]
    for step in range(20):
        state_km = in_kilometres(task.system, 0, state)
        answers.append(guide(step * model.durations_s[0], state_km))
        state = propagate(task.system, state, model.durations[0])
    assert [status for status, *_ in answers] == [IMPLAUSIBLE] + [OK] * 19
    assert all(thrust.any() for _, thrust, _ in answers[1:])


def on_reference_km(task, node, late_s):
    """The time and the state of a spacecraft exactly on its reference, so long after a node."""
    model, system = task.model, task.system
    if task.config.ephemeris:
        time_s = model.times[node] * UNIT_S + late_s
        return time_s, ephemeris_reference(task.config).states(np.array([time_s / UNIT_S]))[
            0
        ] * STATE_UNITS_KM
    time_s = model.durations_s[:node].sum() + late_s
    anomaly = float(true_anomaly_from_time(time_s / system.time_unit_s, system.eccentricity))
    start = model.times[node]
    state = propagate(system, model.states[node], anomaly - start, time=start)
    return time_s, in_kilometres(system, anomaly, state)


@pytest.mark.parametrize("kind", ["impulses", "elliptic", pytest.param("perilune", marks=LONG)])
def test_a_late_or_early_solution_gets_the_punctual_command_and_the_true_wait(tmp_path, kind):
    task = policy_of(kind).task
    ungated = load_task(task, z_th_km=0, **{task.config.actuator_keys[0]: 1e-12})
    guide = Guidance(FloquetLQR(ungated), tmp_path)
    for node in range(1, 15):
        step_s = task.model.durations_s[node]
        time_s, state_km = on_reference_km(task, node, 0)
        guide.clear()
        one_km_off = np.linalg.norm(guide(time_s, state_km + np.eye(6)[0], sun=(0, 0))[1])
        for late_s in (-0.0099 * step_s, 0.001 * step_s, 0.0099 * step_s):
            guide.clear()
            status, vector, duration_s = guide(*on_reference_km(task, node, late_s), sun=(0, 0))
            assert (status, duration_s) == (OK, pytest.approx(step_s - late_s, abs=1e-3))
            assert np.linalg.norm(vector) < 0.02 * one_km_off
        assert guide(*on_reference_km(task, node, 0.0102 * step_s))[0] == NOT_AT_A_STEP


def test_a_gap_of_a_whole_revolution_restarts_the_estimator_and_a_wrapped_clock_does_not(tmp_path):
    guide, flown = Guidance(policy := policy_of("gain"), tmp_path), flown_vectors(policy, 0, 100)
    period_s = policy.task.model.durations_s.sum()

    def commands(records):
        guide.clear()
        answers = [guide.on(record) for record in records]
        assert not any(status for status, *_ in answers)
        return np.array([thrust for _, thrust, _ in answers])

    usual, gapped, wrapped = (flown.records.copy() for _ in range(3))
    gapped[45:, TIME] += period_s
    wrapped[:, TIME] = (wrapped[:, TIME] + 1e-6) % period_s
    assert commands(wrapped) == pytest.approx(commands(usual), abs=1e-12)
    assert commands(gapped)[45:] == pytest.approx(commands(usual[45:]), abs=1e-12)
    assert np.abs(commands(gapped) - commands(usual)).max() > 1e-8


def seeded_stream(calls):
    """For stream.c: mostly good calls, and the rest with numbers of every size and kind."""
    random = np.random.default_rng(0)
    special = [0, -0.0, 1, -1, 1000, 1e-3, 1e300, -1e300, 5e-324, np.nan, np.inf, -np.inf, 3.4e38]
    stream = b""
    for _ in range(calls):
        kind = random.integers(1, 9) if random.random() < 0.3 else 0
        value = random.choice(
            [random.choice(special), random.normal() * 10 ** random.uniform(-4, 6)]
        )
        number = random.bytes(8) if random.random() < 0.2 else struct.pack("d", value)
        stream += bytes([kind + 0x80 * (random.random() < 0.4), random.integers(256)]) + number
    return stream


@pytest.mark.parametrize("kind", kinds("impulses", "history"))
def test_no_stream_of_calls_trips_a_sanitizer_or_breaks_a_promise(tmp_path, kind):
    export(kind, tmp_path)
    sanitizers = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    limit = f"-DSTRONGEST_COMMAND={strongest_command(policy_of(kind).task)}"
    files = Path(__file__).with_name("stream.c"), "controller.c", "-lm", "-I."
    build = [c_compiler(), *STRICT, "-O1", *sanitizers, limit, *files, "-o", "stream"]
    subprocess.run(build, cwd=tmp_path, check=True)
    calls = 300 if "guarded" in kind else 3000
    for stream in (seeded_stream(calls), *map(bytes.fromhex, FOUND_BY_FUZZING)):
        played = subprocess.run([tmp_path / "stream"], input=stream, capture_output=True)
        assert played.returncode == 0, played.stderr.decode()


FOUND_BY_FUZZING = []
