"""Each example in the manual does what its page says."""

import functools

import numpy as np
import pytest

from cislunar_env.dynamics import iso_date
from cislunar_env.envs import load_task
from cislunar_env.evaluation import as_policy, evaluate

from .pages import PAGES, ROOT, blocks

CHECKED = []  # each Python example that has a test


def source(page, word):
    """The page's one Python example that holds this word."""
    (code,) = (code for code in blocks(ROOT / page, "python") if word in code)
    CHECKED.append(code)
    return code


def example(page, word):
    """Run that example in an empty folder, and give the test the names that it defines."""
    code = source(page, word)

    def decorate(check):
        @functools.wraps(check, assigned=("__name__",))
        def test(tmp_path, monkeypatch):
            monkeypatch.chdir(tmp_path)
            exec(code, names := {})
            check(names)

        del test.__wrapped__
        return test

    return decorate


@example("README.md", "gymnasium.make")
def test_the_first_example_is_rewarded_with_minus_its_fuel(names):
    assert names["observation"] in names["env"].observation_space
    assert names["reward"] == -names["info"]["delta_v_m_s"] and not names["terminated"]


@example("docs/explanations/baselines.md", "SafetyWrapper")
def test_the_safety_example_holds_the_orbit_with_no_policy(names):
    assert evaluate(names["guarded"], "halo-ops", range(4)).is_success.all()
    env = names["env"]
    env.reset(seed=0)
    steps = [env.step(np.zeros(3)) for _ in range(256)]
    assert steps[-1][4]["interventions"] > 0


@example("docs/explanations/models.md", "Ephemeris")
def test_the_ephemeris_example_flies_past_the_moon_and_back(names):
    later = names["epoch"] + 4 * 86400
    back = names["model"].propagate(names["end"], later, -4 * 86400, solar_pressure_m_s2=6e-8)
    assert back == pytest.approx(names["start"], abs=1e-3)
    assert iso_date(later).startswith("2027-01-11T15:30:5")


@example("docs/reference/environment.md", "load_task")
def test_the_settings_example_gives_one_task_in_two_ways(names):
    assert names["flat"].config == names["grouped"].config != load_task("halo-ops").config


@example("docs/reference/environment.md", '"sizes"')
def test_the_example_of_ranges_draws_sizes_and_then_fixes_them(names):
    assert len(set(names["drawn"]["thrust_scale"])) == 8
    assert names["fixed"]["thrust_scale"] == pytest.approx(0.9)


@example("docs/guides/own-algorithm.md", "jax.lax.scan")
def test_the_jax_example_loses_most_episodes_by_coasting(names):
    assert names["counts"].shape == (64,) and (names["counts"] > 0).mean() > 0.5


@example("docs/guides/own-algorithm.md", "DifferentiableEnv")
def test_the_gradient_example_learns(names):
    assert names["losses"][-1] < 0.2 * names["losses"][0]


@example("docs/guides/own-policy.md", "seeds=range(100)")
def test_the_evaluation_example_scores_more_than_its_fuel(names):
    episodes = names["episodes"]
    assert episodes.is_success.sum() == 100 and (episodes.score_m_s > episodes.delta_v_m_s).all()


@example("docs/guides/own-algorithm.md", "NormalizeObservation")
def test_the_vector_example_has_its_training_aids_on(names):
    assert names["observations"].shape == (4096, 21)
    assert names["envs"].step(np.zeros((4096, 3)))[1].any(), "only shaping rewards a coast"


@example("docs/guides/own-algorithm.md", "MirrorSymmetry")
def test_the_helped_model_example_flies_behind_its_wrappers_in_its_track(names):
    policy = as_policy(names["model"], "halo-ops")
    assert policy.method.endswith("behind KalmanObservation and MirrorSymmetry")
    assert policy.track == "estimate"
    assert np.isfinite(evaluate(policy, "halo-ops", range(2)).score_m_s).all()


@example("docs/guides/own-policy.md", "VecFrameStack")
def test_the_wrapped_model_example_flies_behind_both_wrappers(names):
    policy = as_policy(names["model"], "halo")
    assert policy.method.endswith("behind VecFrameStack and VecNormalize")
    assert np.isfinite(evaluate(policy, "halo", range(2)).score_m_s).all()


def test_the_task_file_example_loads(tmp_path):
    (path := tmp_path / "mine.toml").write_text(
        blocks(ROOT / "docs/guides/own-orbit.md", "toml")[0]
    )
    assert load_task(path).orbit.jacobi == pytest.approx(3.1)


@example("docs/guides/suite.md", "published_results")
def test_the_example_of_the_published_results_draws_five_curves_and_the_mpc(names):
    assert len(names["axis"].lines) == 6
    assert names["axis"].lines[0].get_xdata()[-1] == pytest.approx(1e7, rel=0.01)


def test_every_python_example_outside_the_tutorials_has_a_test():
    pages = [page for page in PAGES if page.parent.name != "tutorials"]
    assert [code for page in pages for code in blocks(page, "python") if code not in CHECKED] == []
