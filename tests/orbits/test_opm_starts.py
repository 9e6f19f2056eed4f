"""Starting a coast from an orbit parameter message."""

from pathlib import Path

import pytest

from .trajectory_files import HOUR, MODEL, START, opm_kvn, opm_xml, truth


@pytest.mark.parametrize("write", [opm_kvn, opm_xml])
def test_an_opm_starts_a_coast(cislunar, write):
    Path("start.opm").write_text(write(START, truth([START])[0]))
    flown = cislunar("propagate", "start.opm", "--days", 2, "--solar-pressure", 6e-8, "--json")
    assert flown.json["state_icrf_km"] == pytest.approx(truth([START + 48 * HOUR])[0], abs=1e-3)
    found = cislunar("orbit", "start.opm", "--days", 50, "--json").json["ephemeris"]
    assert found["moved_largest_km"] < 0.01 and found["mean_period_days"] == pytest.approx(
        6.56, 0.01
    )


def test_an_opms_spacecraft_sets_the_solar_pressure(cislunar):
    craft = "MASS = 25 [kg]\nSOLAR_RAD_AREA = 0.5 [m**2]\nSOLAR_RAD_COEFF = 1.2"
    Path("start.opm").write_text(opm_kvn(START, state := truth([START])[0], craft))
    expected = MODEL.propagate(state, START, 86400, solar_pressure_m_s2=4.54e-6 * 1.2 * 0.5 / 25)
    flown = cislunar("propagate", "--state", "start.opm", "--days", 1, "--json")
    assert flown.json["state_icrf_km"] == pytest.approx(expected, abs=1e-3)
