import json
from pathlib import Path

import pytest
from stable_baselines3 import PPO

from cislunar_env.agents import load_policy
from cislunar_env.agents.sb3.model import TrainingEnv, build_model
from cislunar_env.evaluation import evaluate
from cislunar_env.studies import ablation


def flat(recipe):
    values = recipe.plain()
    return values.pop("design") | values.pop("env") | values


def test_each_row_lacks_exactly_one_thing():
    _, *rows, _ = (recipes := ablation.ablation_recipes("halo-ops", 10**6))
    whole = flat(recipes["all the help"])
    changes = [[key for key, v in flat(recipes[row]).items() if v != whole[key]] for row in rows]
    assert changes == [
        ["shaping"],
        ["wide_starts"],
        ["mirror"],
        ["kalman_filter"],
        ["floquet_modes"],
    ]
    assert "no estimate" not in ablation.ablation_recipes("halo", 10**6)


def test_the_last_row_has_the_librarys_defaults_and_no_help(halo):
    recipe = ablation.ablation_recipes("halo", 10**6)["stock PPO"]
    env = TrainingEnv(halo, recipe)
    ours, stock = build_model(env, recipe, 0), PPO("MlpPolicy", env, device="cpu")
    for key in ("n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda"):
        assert getattr(ours, key) == pytest.approx(getattr(stock, key))
    assert ours.lr_schedule(0.5) == stock.lr_schedule(0.5)
    assert ours.policy.log_std.tolist() == stock.policy.log_std.tolist()
    assert env.inner.task.config == halo.config and recipe.method == "PPO from scratch"


@pytest.mark.long
def test_an_interrupted_ablation_continues_to_its_table_and_picture(cislunar, monkeypatch):
    Path("short.toml").write_text('orbit = "C1"\nrevolutions = 2\n')
    monkeypatch.setattr(ablation, "_REMOVALS", {"all the help": {}})
    command = "ablate", "--task", "short.toml", "--seeds", 1, "--steps", 256, "--episodes", 4
    command += "--workers", 1, "--out", "study"

    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(ablation, "_outcome", interrupt)
        assert cislunar(*command).status == 130
    checkpoint = Path("runs/task1/all-the-help/seed0/checkpoint.safetensors")
    written = ("study/unfinished" / checkpoint).stat().st_mtime_ns

    results = cislunar(*command, "--json").json
    assert ("study" / checkpoint).stat().st_mtime_ns == written
    assert results == json.loads(Path("study/ablation.json").read_text())
    policy = load_policy("study" / checkpoint.parent, "short.toml")
    flown = evaluate(policy, "short.toml", range(4))
    score_m_s = flown.score_m_s.mean()
    assert results["tasks"][0]["rows"][0]["score_m_s"]["value"] == pytest.approx(score_m_s)
    assert (
        f"| all the help | {flown.ranking_score_m_s:.2f} |" in Path("study/ablation.md").read_text()
    )
    assert Path("study/ablation.png").read_bytes().startswith(b"\x89PNG")
