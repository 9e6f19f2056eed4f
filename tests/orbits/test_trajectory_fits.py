"""Fitting a reference to a trajectory file."""

from pathlib import Path

import numpy as np
import pytest

from cislunar_env.dynamics import tdb_seconds
from cislunar_env.dynamics.ephemeris import STATE_UNITS_KM, UNIT_S
from cislunar_env.envs import load_task
from cislunar_env.envs.reference.building import ephemeris_reference

from .trajectory_files import HOUR, MODEL, START, horizons, kvn


@pytest.mark.parametrize("step_hours", [0.2, 24, 72, 160])
@pytest.mark.parametrize("task", ["gateway", "halo-ephemeris"])
def test_an_exact_coast_is_fitted_exactly_at_any_spacing(cislunar, task, step_hours):
    epochs = START + HOUR * np.arange(0, 24 * 75, step_hours)
    states = ephemeris_reference(load_task(task).config).states(epochs / UNIT_S) * STATE_UNITS_KM
    Path("craft.oem").write_text(kvn(epochs, states.round(9)))
    found = cislunar("orbit", "craft.oem", "--json").json["ephemeris"]
    assert found["moved_largest_km"] < 0.1 and found["burns"] == []
    assert found["solar_pressure_m_s2"] == pytest.approx(6e-8, rel=0.002)


@pytest.mark.parametrize("step_hours", [1 / 6, 12])
def test_a_reference_is_fitted_through_small_burns_which_are_listed(cislunar, step_hours):
    """A month like CAPSTONE's, from its state in JPL Horizons, with no coast of three laps."""
    first_s, pressure = tdb_seconds("2023-03-01T00:00:00 TDB"), {"solar_pressure_m_s2": 1.1e-7}
    state = [-14020.1126, 40246.96709, -49966.68908, 0.052011773, 0.073851925, -0.117759656]
    burns = {first_s + 8.3 * 86400: [0.1, 0.2, 0.2], first_s + 21.6 * 86400: [0, -0.12, 0.09]}
    epochs = first_s + HOUR * np.arange(0, 24 * 30, step_hours)
    states, at = np.empty((len(epochs), 6)), first_s
    for until, kick_m_s in [*burns.items(), (epochs[-1] + 1, [0, 0, 0])]:
        leg = (epochs >= at) & (epochs < until)
        states[leg] = MODEL.propagate(state, at, epochs[leg] - at, **pressure)
        state = MODEL.propagate(state, at, until - at, **pressure)
        state[3:] += np.divide(kick_m_s, 1e3)
        at = until
    Path("flown.txt").write_text(horizons(epochs, states))
    found = cislunar("orbit", "flown.txt", "--json").json["ephemeris"]
    assert [tdb_seconds(b["epoch"]) for b in found["burns"]] == pytest.approx([*burns], abs=30)
    assert [b["delta_v_m_s"] for b in found["burns"]] == pytest.approx([0.3, 0.15], rel=0.01)
    assert found["largest_jump_km"] < 1e-3 and 1 < found["moved_largest_km"] < 1000
    assert found["solar_pressure_m_s2"] == pytest.approx(1.1e-7, rel=0.02)
    assert "2023-03-09T07:1" in cislunar("orbit", "flown.txt").out
