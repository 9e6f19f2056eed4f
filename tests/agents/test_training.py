import dataclasses
import json
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from scipy.stats import norm
from stable_baselines3.common.logger import Logger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cislunar_env import InputError
from cislunar_env.agents import dispatch, load_policy, trainer
from cislunar_env.agents._tensors import load_tensors
from cislunar_env.agents.agent import Agent, Weights, observation_layout
from cislunar_env.agents.design import Imitation
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.run import Run
from cislunar_env.agents.sb3._imitation import imitate
from cislunar_env.agents.sb3.algorithms import SB3_ALGORITHMS
from cislunar_env.agents.sb3.learner import SB3Learner
from cislunar_env.agents.sb3.model import TrainingEnv, build_model
from cislunar_env.envs import StationKeepingVecEnv, load_task
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.workers import Workers

SB3_NAMES = [record.name for record in SB3_ALGORITHMS]
VARIANTS = {
    "mirror": {"design": {"mirror": True}},
    "sac": {"algorithm": "sac", "final_noise": 0.1},
    "td3": {"algorithm": "td3", "final_noise": 0.1},
    "tqc": {"algorithm": "tqc", "final_noise": 0.1},
    "trpo": {"algorithm": "trpo", "final_noise": 0.1},
    "recurrent-ppo": {"algorithm": "recurrent-ppo", "memory_size": 4},
    "steering": {
        "task": "halo-ops",
        "design": {"steering": True, "kalman_filter": True},
        "final_noise": 0.1,
    },
    "residual": {"design": {"residual_on": "floquet-lqr"}},
    "imitation": {"imitation": {"episodes": 4, "updates": 20, "critic_steps": 1000}},
}


def new_run(folder, recipe_path, seed=0, **overrides):
    recipe = load_recipe(recipe_path, **overrides)
    run = Run(folder, load_task(recipe.task, revolutions=3).config, recipe, seed)
    run.create()
    return run


def checkpoint(run):
    return load_tensors(run.checkpoint, "checkpoint")[0]


def events(folder):
    return EventAccumulator(str(folder)).Reload()


@pytest.mark.parametrize(
    "variant",
    [
        pytest.param(name, marks=() if name in ("ppo", "sac") else pytest.mark.long)
        for name in dict.fromkeys([*SB3_NAMES, *VARIANTS])
    ],
)
def test_a_resumed_run_equals_an_unbroken_one_down_to_its_optimiser(tmp_path, tiny, variant):
    settings = VARIANTS.get(variant, {"algorithm": variant})
    whole, broken = (new_run(tmp_path / name, tiny, **settings) for name in "ab")
    trainer.advance(whole)
    trainer.advance(broken, 2)
    halfway = checkpoint(broken)
    trainer.advance(Run.open(broken.folder))
    np.testing.assert_equal(checkpoint(broken), checkpoint(whole))
    moments = [name for name in halfway if name.endswith("exp_avg")]
    assert moments and not all(np.array_equal(halfway[n], checkpoint(whole)[n]) for n in moments)
    curve = events(broken.folder / "tensorboard" / broken.recipe.algorithm).Scalars(
        "eval/success_rate"
    )
    steps = [point.step for point in curve]
    assert steps == sorted(set(steps)) and steps[0] == 0 and {512, 1024, 1536} < set(steps)
    assert len(steps) > 20 or steps[1] == whole.recipe.update_steps


@pytest.mark.long
def test_no_point_is_lost_when_the_workers_clocks_disagree(tmp_path, tiny, monkeypatch):
    run, now = new_run(tmp_path / "run", tiny), time.time()
    clocks = iter([now, now - 3600, now - 3600])

    class Skewed(Workers):
        def submit(self, job):
            reading = next(clocks)
            with monkeypatch.context() as patch:
                patch.setattr(time, "time", lambda: reading)
                return super().submit(job)

    dispatch.train_runs([run], Skewed(check=lambda: None))
    curve = events(run.folder / "tensorboard" / "ppo").Scalars("eval/success_rate")
    assert [point.step for point in curve] == list(range(0, 1537, 256))


def test_another_seed_gives_another_run(tmp_path, tiny):
    runs = [new_run(tmp_path / str(seed), tiny, seed) for seed in (0, 1)]
    for run in runs:
        trainer.advance(run, 1)
    first, second = map(checkpoint, runs)
    assert not set(first["episodes/seed"]) & set(second["episodes/seed"])
    assert not np.array_equal(first["layer0.weight"], second["layer0.weight"])


@pytest.mark.parametrize("algorithm", SB3_NAMES)
@pytest.mark.long
def test_the_weight_file_acts_as_the_sb3_model_does_in_a_new_process(
    tmp_path, tiny, halo, algorithm
):
    recipe = load_recipe(tiny, algorithm=algorithm)
    model = build_model(TrainingEnv(halo, recipe), recipe, 0)
    model.learn(1000)
    Weights(
        recipe.record.actor_layers(model),
        recipe,
        0,
        1000,
        halo.config.plain(),
        observation_layout(halo),
    ).save(path := tmp_path / "w.safetensors")
    observations = StationKeepingVecEnv(halo, 5, wide_starts=1.0).reset()
    program = (
        "import json, sys, numpy\nfrom cislunar_env.agents import load_policy\n"
        f"seen = numpy.array({observations.tolist()}, 'float32')\n"
        "actions = load_policy(sys.argv[1], 'halo').predict(seen)[0]\n"
        "print(json.dumps([actions.tolist(), 'torch' in sys.modules]))"
    )
    actions, torch_loaded = json.loads(
        subprocess.check_output([sys.executable, "-c", program, path])
    )
    assert np.array_equal(actions, load_policy(path, halo).predict(observations)[0])
    assert np.array(actions) == pytest.approx(
        model.predict(observations, deterministic=True)[0], abs=1e-6
    )
    assert not torch_loaded


@pytest.mark.parametrize("algorithm", SB3_NAMES)
def test_an_agent_acts_as_its_model_does_through_episodes_and_restarts(tiny, algorithm):
    task = load_task("halo-ops", revolutions=0.25)
    recipe = load_recipe(tiny, algorithm=algorithm)
    model = build_model(env := TrainingEnv(task, recipe), recipe, 0).learn(1000)
    layers = recipe.record.actor_layers(model)
    agent = Agent(
        task, Weights(layers, recipe, 0, 0, task.config.plain(), observation_layout(task))
    )
    seen, starts, ours, theirs, restarts = env.reset(), np.ones(16, bool), None, None, 0
    for _ in range(40):
        actions, ours = agent.predict(seen, ours, starts)
        expected, theirs = model.predict(seen, theirs, starts, deterministic=True)
        assert actions == pytest.approx(expected, abs=1e-5)
        seen, _, starts, _ = env.step(actions)
        restarts += starts.sum()
    assert restarts > 16 and np.abs(actions).max() > 1e-3


def test_baselines_are_level_lines_under_the_agents_tags(tmp_path, tiny):
    trainer.advance(run := new_run(tmp_path / "run", tiny, design={"residual_on": "floquet-lqr"}))
    agent, lqr = (events(run.folder / "tensorboard" / name) for name in ("ppo", "floquet-lqr"))
    for tag in (
        "eval/ranking_score_m_s",
        "eval/score_m_s",
        "eval/success_rate",
        "eval/delta_v_m_s",
        "eval/max_deviation_km",
    ):
        assert [p.step for p in lqr.Scalars(tag)] == [p.step for p in agent.Scalars(tag)]
        assert len({point.value for point in lqr.Scalars(tag)}) == 1
    for log in (agent, lqr):
        assert sorted(log.Tags()["images"]) == ["flight/thrust", "flight/trajectory"]
        assert log.PluginTagToContent("hparams")
    assert load_policy(run.folder, "halo").method == "PPO residual on floquet-lqr"


def test_the_best_checkpoint_is_the_one_with_the_lowest_score(tmp_path, tiny, monkeypatch):
    scores = iter(
        plotted := [3.0, 2.5, 2.0, 1.0, 1.5, 1.2, 1.6]
    )  # every other one is a checkpoint's

    def scored(*arguments):
        return dataclasses.replace(evaluate(*arguments), score_m_s=np.full(4, next(scores)))

    monkeypatch.setattr(trainer, "evaluate", scored)
    trainer.advance(run := new_run(tmp_path / "run", tiny))
    assert load_policy(run.folder, "halo").weights.steps == 1024
    assert run.progress().best_score_m_s == 1.5
    curve = events(run.folder / "tensorboard" / "ppo").Scalars("eval/score_m_s")
    assert [point.value for point in curve] == pytest.approx(plotted)


def test_scores_order_real_policies(halo):
    names = ("tuned-lqr", "floquet-lqr", "lqr", "coast")
    scores = [evaluate(load_policy(name, halo), halo, range(64)).score_m_s.mean() for name in names]
    assert scores == sorted(scores)


@pytest.mark.long
def test_imitation_alone_teaches_a_network_to_hold_the_orbit(tiny):
    task, recipe = load_task("halo", revolutions=4), load_recipe(tiny, hidden=[64, 64])
    model = build_model(TrainingEnv(task, recipe), recipe, 0)

    def success():
        weights = Weights(
            recipe.record.actor_layers(model),
            recipe,
            0,
            0,
            task.config.plain(),
            observation_layout(task),
        )
        return evaluate(Agent(task, weights), task, range(50)).is_success.mean()

    assert success() == 0
    torch.manual_seed(0)
    actor = torch.nn.Sequential(*recipe.record.actor_modules(model))
    imitate(
        model,
        actor,
        task,
        recipe.design,
        Imitation(teacher="floquet-lqr", episodes=128, updates=2500),
        0,
    )
    assert success() > 0.7


def test_two_trainers_cannot_share_a_run(tmp_path, tiny):
    run = new_run(tmp_path / "run", tiny)
    with run.locked(), pytest.raises(InputError, match="another process"):
        trainer.advance(run)


@pytest.mark.parametrize("algorithm", SB3_NAMES)
def test_the_noise_falls_to_its_final_value(halo, tiny, algorithm):
    recipe = load_recipe(tiny, algorithm=algorithm, noise=0.3, final_noise=0.07)
    model = (learner := SB3Learner(halo, recipe, 0)).model
    learner.learn_round(recipe.rounds - 1, Logger(None, []), lambda steps: None)
    if algorithm.endswith(("ppo", "trpo")):
        assert model.policy.log_std.exp().numpy() == pytest.approx(0.07)
    elif algorithm != "td3":
        assert model.target_entropy == pytest.approx(3 * norm(scale=0.07).entropy())
    else:
        assert np.std([model.action_noise() for _ in range(200)]) == pytest.approx(0.07, rel=0.1)
