import pytest
from hypothesis import given
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env.dynamics import iso_date, tdb_seconds


@pytest.mark.parametrize(
    "date",
    [
        "2027-01-07T15:30:59.539Z",
        "2027-01-07 15:30:59.539",
        "2027-007T15:30:59.539",
        "2027-01-07T16:30:59.539+01:00",
        "2027-01-07T15:32:08.723 TT",
        "2027-01-07T15:32:08.723 TDB",
        "2027-01-07T15:31:36.539 TAI",
    ],
)
def test_one_instant_in_many_spellings(date):
    assert tdb_seconds(date) == pytest.approx(852607928.723, abs=1e-3)


def test_a_leap_second_counts_and_tdb_swings_about_tt():
    before, during, after = tdb_seconds(
        ["2016-12-31T23:59:59", "2016-12-31T23:59:60", "2017-01-01T00:00:00"]
    )
    assert (during - before, after - before) == pytest.approx((1, 2), abs=1e-6)
    ahead_s = tdb_seconds("2027-04-04", "TT") - tdb_seconds("2027-04-04", "TDB")
    assert ahead_s == pytest.approx(0.00166, abs=5e-5)


@given(st.floats(0, 1.3e9), st.sampled_from(["UTC", "TT", "TDB"]))
def test_a_date_reads_back(epoch, scale):
    assert tdb_seconds(iso_date(epoch, scale, 6), scale) == pytest.approx(epoch, abs=2e-6)


@pytest.mark.parametrize(
    ("date", "cause"),
    [
        ("01/07/2027", "not a date"),
        ("2027-02-30", "not a date"),
        ("2027-01-07T15:30:60", "no such second"),
        ("2027-01-07T15:30:00 UT1", "time scale"),
    ],
)
def test_a_bad_date_is_refused(date, cause):
    with pytest.raises(InputError, match=cause):
        tdb_seconds(date)
