import sys


def test_it_reports_ratios_with_the_hardware_and_skips_heyoka_when_absent(cislunar, monkeypatch):
    monkeypatch.setitem(sys.modules, "heyoka", None)
    report = cislunar("speed", "--only", "propagation", "--only", "single-step", "--json").json
    skipped, measured = report["results"]
    assert (skipped["value"], skipped["met"]) == (None, None) and "not installed" in skipped[
        "detail"
    ]
    assert measured["value"] > 0 and "Pendulum" in measured["detail"]
    assert report["hardware"]["cores"] >= 1
    table = cislunar("speed", "--only", "propagation").out
    assert "skipped" in table and "target" not in table
