"""The real rows are NASA's and JPL's public output, and Orekit's from ssa-data-benchmarks (MIT)."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jplephem.spk import SPK
from scipy.integrate import solve_ivp

from cislunar_env import InputError
from cislunar_env.dynamics import Ephemeris, tdb_seconds
from cislunar_env.dynamics._moon_axes import principal_axes
from cislunar_env.dynamics.bodies import SHIPPED_KERNEL

DAY = 86400.0
EPOCH = 852607928.723


def numbers(text):
    return np.array(text.split(), float)


APOLUNE = numbers(
    "7515.6206033898 20208.1270104193 -68140.4636066553 "
    "-0.0736747576144 -0.0151307748977 -0.0126132987093"
)


def miss_km(state, other):
    return np.linalg.norm(state[:3] - other[:3])


@pytest.mark.parametrize(
    ("forces", "days", "extra", "end"),
    [
        ("", 1, {}, "1141.3449641 16521.9802058 -64900.4949968"),
        ("sun j2 c22", 1, {}, "1140.7793962 16529.2758013 -64909.4429654"),
        ("", 1, {"thrust_m_s2": (1e-5, -2e-6, 4e-6)}, "1178.2320818 16514.4242440 -64885.4289645"),
        ("j2 c22", 6.5, {}, "18412.3307498 32087.0291919 -60879.1330806"),
        ("", 6.5, {"solar_pressure_m_s2": 6e-8}, "18421.0639629 32089.0169338 -60878.6722690"),
        ("", -6.5, {}, "-8731.1535935 26467.7129687 -65609.2232989"),
    ],
)
def test_it_matches_arcs_flown_with_the_full_kernel_to_a_metre(forces, days, extra, end):
    model = Ephemeris(**dict.fromkeys(forces.split(), False))
    assert miss_km(model.propagate(APOLUNE, EPOCH, days * DAY, **extra), numbers(end)) < 1e-3


def test_a_revolution_matches_scipy_with_the_potential_differenced():
    gm = {301: 4902.8001184575496, 399: 398600.43550702266, 10: 1.3271244004127942e11}

    def uneven(r, days):
        (x, y, z), square = principal_axes(np.array(days)) @ r, r @ r
        shape = 2.03214360e-4 * (square - 3 * z * z) / 2 + 3 * 2.23808452e-5 * (x * x - y * y)
        return gm[301] * 1738.0**2 * shape / square**2.5

    def rates(t, state):
        r, days = state[:3], (EPOCH + t) / DAY
        at = {target: spk[centre, target].compute(2451545.0, days) for centre, target in spk.pairs}
        pull = -gm[301] * r / (r @ r) ** 1.5
        for body, far in ((399, at[399] - at[301]), (10, at[10] - at[3] - at[301])):
            near = far - r
            pull += gm[body] * (near / (near @ near) ** 1.5 - far / (far @ far) ** 1.5)
        pull += [(uneven(r + d, days) - uneven(r - d, days)) / 0.2 for d in 0.1 * np.eye(3)]
        return [*state[3:], *pull]

    with SPK.open(SHIPPED_KERNEL) as spk:
        end = solve_ivp(rates, (0, 4 * DAY), APOLUNE, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    assert miss_km(Ephemeris().propagate(APOLUNE, EPOCH, 4 * DAY), end) < 1e-3


def test_it_follows_capstone_for_a_revolution_once_sunlight_is_added():
    start = numbers(
        "-14020.11259977861 40246.96708925668 -49966.68907537949 "
        "0.05201177298757925 0.07385192463128488 -0.1177596557968113"
    )
    end = numbers("-16842.48785765667 20822.03843072002 -56432.06085685006")
    flight = start, tdb_seconds("2023-03-01T00:00:00 TDB"), 6.5 * DAY
    misses = [
        miss_km(Ephemeris().propagate(*flight, solar_pressure_m_s2=p), end) for p in (0, 1e-7)
    ]
    assert misses == pytest.approx([16.3, 2.8], abs=0.1)


def test_it_follows_orion_for_three_days():
    start = numbers(
        "181066.282257179992 -328101.402112029027 -181960.040426401014 "
        "0.86474384173521 0.14981190971121 0.01666520034311"
    )
    first, last = tdb_seconds(["2022-11-27T00:02:23.824", "2022-11-29T23:59:43.643"])
    end = Ephemeris().propagate(start, first, last - first, centre="earth")
    real = numbers("340341.423584636999 -223816.844252570008 -139272.136326372012")
    assert miss_km(end, real) == pytest.approx(5.8, abs=0.2)


def test_it_follows_orekit_for_a_month_about_the_earth():
    start, epoch = numbers("384400 0 0 0 1.0183034102504929 0"), tdb_seconds("2026-01-01T12:00:00Z")
    end = numbers("215711.18882452759 304179.97081690294 -6330.5405496311355")
    model = Ephemeris(j2=False, c22=False)
    assert miss_km(model.propagate(start, epoch, 30 * DAY, centre="earth"), end) < 0.05
    about_moon = model.propagate(model.recentre(start, epoch, "earth", "moon"), epoch, 30 * DAY)
    recentred = model.recentre(about_moon, epoch + 30 * DAY, "moon", "earth")
    assert miss_km(recentred, end) == pytest.approx(2.2, abs=0.1)


def test_the_transition_matrix_matches_finite_differences_through_perilune():
    model, sizes = Ephemeris(), np.repeat([0.1, 1e-6], 3)
    ahead, behind = (model.propagate(APOLUNE + s * np.diag(sizes), EPOCH, 5 * DAY) for s in (1, -1))
    expected = (ahead - behind).T / 2 / sizes[:, None]
    found = model.transition_matrix(APOLUNE, EPOCH, 5 * DAY) * sizes / sizes[:, None]
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


@given(st.floats(-2000, 4000), st.floats(0.01, 3))
def test_flying_back_returns_to_the_start_and_a_batch_changes_nothing(start_days, days):
    model, epoch = Ephemeris(), EPOCH + start_days * DAY
    end = model.propagate(APOLUNE, epoch, days * DAY)
    assert miss_km(model.propagate(end, epoch + days * DAY, -days * DAY), APOLUNE) < 1e-4
    batch = model.propagate([1.1 * APOLUNE, APOLUNE], [EPOCH, epoch], days * DAY)
    assert np.array_equal(batch[1], end)


def test_the_moon_alone_conserves_energy():
    model = Ephemeris(earth=False, sun=False, j2=False, c22=False)
    states = model.propagate(APOLUNE, EPOCH, np.linspace(0, 10 * DAY, 7))
    radius, speed = np.linalg.norm(states.reshape(-1, 2, 3), axis=2).T
    assert np.ptp(speed**2 / 2 - 4902.8001184575496 / radius) < 1e-11


def test_sunlight_stops_in_the_moons_shadow_only_if_eclipses_are_on():
    def pushed_km(model, state):
        lit, dark = (model.propagate(state, EPOCH, 60, solar_pressure_m_s2=p) for p in (1e-3, 0))
        return (lit - dark)[:3]

    away = pushed_km(Ephemeris(), APOLUNE)
    behind = np.append(5000 * away / np.linalg.norm(away), [0, 0, 0])
    sizes = [
        np.linalg.norm(pushed_km(Ephemeris(eclipses=on), side * behind)) / np.linalg.norm(away)
        for on, side in ((False, 1), (True, 1), (True, -1))
    ]
    assert sizes == pytest.approx([1, 0, 1], abs=0.01)


def test_rotating_velocities_are_the_rates_of_rotating_positions():
    model, times = Ephemeris(), np.array([-20.0, 0, 20])
    before, now, after = model.to_rotating(model.propagate(APOLUNE, EPOCH, times), EPOCH + times)
    assert (after - before)[:3] / 40 == pytest.approx(now[3:], abs=1e-8)
    assert model.from_rotating(now, EPOCH) == pytest.approx(APOLUNE, abs=1e-9)
    earth = model.to_rotating(model.recentre(np.zeros(6), EPOCH, "earth", "moon"), EPOCH)
    assert -407_000 < earth[0] < -356_000 and np.abs(earth[[1, 2, 4, 5]]).max() < 1e-8


def test_a_date_outside_the_kernel_and_a_damaged_kernel_are_refused(tmp_path):
    with pytest.raises(InputError, match="2050.*spans 20(19|20).* to 204"):
        Ephemeris().propagate(APOLUNE, tdb_seconds("2050-01-01"), DAY)
    (own := tmp_path / "own.bsp").write_bytes(SHIPPED_KERNEL.read_bytes())
    flights = [Ephemeris(kernel=k).propagate(APOLUNE, EPOCH, DAY) for k in (None, own)]
    assert np.array_equal(*flights)
    (cut := tmp_path / "cut.bsp").write_bytes(own.read_bytes()[:50_000])
    with pytest.raises(InputError, match="not a whole SPK"):
        Ephemeris(kernel=cut).propagate(APOLUNE, EPOCH, DAY)


def test_the_command_flies_a_state_and_refuses_bad_ones(cislunar):
    command = "propagate", "--epoch", "2027-01-07T15:30:59.539Z", "--days", 1
    state = f"--state={','.join(map(str, APOLUNE))}"
    end = np.array(cislunar(*command, state, "--json").json["state_icrf_km"])
    assert miss_km(end, numbers("1141.3449641 16521.9802058 -64900.4949968")) < 1e-3
    assert cislunar(*command, "--state=1.02,0,-0.18,0,-0.1,0").refused("inside the Moon", "km")
    assert cislunar(*command, state, "--without", "mars").refused("mars")


@pytest.mark.skipif(
    not Path("/proc/self/maps").exists(), reason="it lists open files as Linux does"
)
def test_the_kernels_file_is_closed_after_use(tmp_path):
    kernel = Path(shutil.copy(SHIPPED_KERNEL, tmp_path / "copy.bsp"))
    Ephemeris(kernel=kernel).propagate([7e4, 0, 0, 0, 0.2, 0], 8e8, 1e4)
    assert kernel not in [path.resolve() for path in Path("/proc/self/fd").iterdir()]
    assert str(kernel) not in Path("/proc/self/maps").read_text()
