"""Orbits of several loops, orbits that are stored as paths, and rows that are no orbits."""

import json

import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.orbits import find_orbit, floquet_modes, read_catalog

PERIODS = 2.8, 2.9, 3.0


@pytest.mark.parametrize(
    ("state", "period", "index"),
    [
        ([0.66, 0, 0, 0, 0.7771169962095, 0], 15.615290, 1.009015),
        ([0.66, 0, 0, 0, 0.777117, 0], 15.615290, 1.009015),
        ([0.7677721566898, 0, 0.05, 0, 0.5726277319434, 0], 20.653884, 1.0),
    ],
)
def test_a_state_of_several_loops_gives_its_own_orbit(state, period, index, scipy_flow):
    orbit = find_orbit(state=state)
    assert orbit.period == pytest.approx(period, abs=1e-4)
    assert floquet_modes(orbit).stability_index == pytest.approx(index, abs=1e-4)
    assert orbit.state == pytest.approx(state, abs=1e-6)
    assert scipy_flow(orbit.system, orbit.state, 0, orbit.period) == pytest.approx(state, abs=1e-6)


@pytest.mark.parametrize("period", [1.5, 2.5, 4.0, 5.2])
def test_a_rounded_state_of_one_loop_stays_one_loop(period):
    rounded = find_orbit(family="DRO", period=period).state.round(4)
    assert find_orbit(state=rounded).period == pytest.approx(period, rel=5e-3)


@pytest.fixture(scope="module")
def paths():
    """The times and states of one period of three orbits, of unequal lengths."""
    orbits = [find_orbit(family="L1-lyapunov", period=period) for period in PERIODS]
    times = [np.linspace(0, orbit.period, 21 + i) for i, orbit in enumerate(orbits)]
    return [(own, orbit.states(own)) for own, orbit in zip(times, orbits, strict=True)]


def as_csv(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def with_header(header, clock_runs_on=False):
    def text(paths):
        rows = [
            [*[i] * (header[0] not in "tx"), time + clock_runs_on * 10 * i, *state]
            for i, path in enumerate(paths)
            for time, state in zip(*path, strict=True)
        ]
        return as_csv(header, rows)

    return text


def as_records(paths):
    return json.dumps([{"times": t.tolist(), "states": s.tolist()} for t, s in paths])


@pytest.mark.parametrize(
    "text",
    [
        with_header("orbit_id,time,x,y,z,vx,vy,vz"),
        with_header("id,t,x,y,z,vx,vy,vz"),
        with_header("t,x,y,z,vx,vy,vz"),
        with_header("Orbit,time,x,y,z,vx,vy,vz", clock_runs_on=True),
        lambda paths: f"```csv\n{with_header('t,x,y,z,vx,vy,vz')(paths)}\n```",
        as_records,
    ],
)
def test_a_family_of_paths_gives_an_orbit_for_each(tmp_path, paths, text):
    (path := tmp_path / "family.dat").write_text(text(paths))
    rows = read_catalog(path)
    assert [row.state for row in rows] == [tuple(states[0]) for _, states in paths]
    periods = [find_orbit(file=path, row=i).period for i in range(len(rows))]
    assert periods == pytest.approx(PERIODS, abs=1e-8)


def test_a_shuffled_path_is_still_refused(tmp_path, paths):
    rows = np.column_stack(paths[0])[np.random.default_rng(0).permutation(21)]
    (path := tmp_path / "path.csv").write_text(as_csv("time,x,y,z,vx,vy,vz", rows))
    with pytest.raises(InputError, match="do not follow one another"):
        read_catalog(path)


@pytest.mark.parametrize("about", [{}, {"period": 2.8, "half_size": {"x": 1, "y": 2, "z": 0}}])
def test_one_orbit_is_read_from_json(tmp_path, paths, about):
    times, states = paths[0]
    document = {"states": states.tolist(), "times": times.tolist(), "about": about}
    (path := tmp_path / "orbit.json").write_text(json.dumps(document))
    (row,) = read_catalog(path)
    assert (row.state, row.period) == (tuple(states[0]), pytest.approx(2.8))


@pytest.mark.parametrize("labels", [["Total"], [""], ["Average", "Min", "Max"]])
def test_rows_that_sum_up_the_others_are_left_out_with_a_warning(tmp_path, paths, labels):
    orbits = np.array([[*states[0], times[-1]] for times, states in paths])
    rows = [[f"orbit {i}", *row] for i, row in enumerate(orbits)]
    rows += [[label, *orbits.sum(axis=0).round(6)] for label in labels]
    (path := tmp_path / "sheet.csv").write_text(as_csv("id,x,y,z,vx,vy,vz,period", rows))
    with pytest.warns(UserWarning, match="sums up the other rows"):
        assert [row.period for row in read_catalog(path)] == pytest.approx(PERIODS)
