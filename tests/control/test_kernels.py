"""The compiled loop's own arithmetic, against NumPy, Clarabel and the same policy step by step."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cislunar_env._compiled import run
from cislunar_env.agents import load_policy
from cislunar_env.agents._network_kernels import forward_calls
from cislunar_env.control import Stages, least_delta_v
from cislunar_env.control.linear.perilune import perilune_constraints
from cislunar_env.control.matrix_product import multiply
from cislunar_env.control.planning import _cone_program as _cone
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate

SIZES = st.integers(1, 70)


@given(SIZES, SIZES, SIZES, st.sampled_from([np.float32, np.float64]))
def test_the_matrix_product_is_numpys_at_any_size(rows, inner, columns, kind):
    random = np.random.default_rng(0)
    left, right = (random.normal(size=s).astype(kind) for s in ((rows, inner), (inner, columns)))
    guarded = np.full((rows + 1, columns), 7, kind)
    multiply(left, right, guarded[:-1])
    assert guarded[:-1] == pytest.approx(left @ right, abs=200 * float(np.finfo(kind).eps))
    assert (guarded[-1] == 7).all()


@pytest.mark.parametrize(("kind", "error"), [(np.float32, 5e-7), (np.float64, 2e-14)])
def test_a_layers_tanh_is_numpys(kind, error):
    x, one = (
        np.linspace(-30, 30, 20_001, dtype=kind)[:, None],
        (np.eye(1, dtype=kind), np.zeros(1, kind)),
    )
    run(forward_calls([one, one], [x, np.empty_like(x)], outputs := np.empty(x.shape)))
    assert np.abs(outputs - np.tanh(x.astype(float))).max() < error


class Stepwise:
    """Hides a policy's kernels, so that it is flown from Python."""

    def __init__(self, policy):
        self.predict = policy.predict


@pytest.mark.parametrize("name", ["halo", "halo-faults", "gateway"])
def test_the_compiled_loop_flies_as_the_policy_does_step_by_step(name):
    task = load_task(name, revolutions=4, insertion_position_km=60)
    policy = load_policy("pretrained", task)
    compiled, stepwise = (evaluate(each, task, range(70)) for each in (policy, Stepwise(policy)))
    assert 0 < compiled.is_success.sum() < 70, "some episodes end early"
    for field in ("score_m_s", "days", "burns", "max_deviation_km"):
        assert np.array_equal(getattr(compiled, field), getattr(stepwise, field))
    assert evaluate(policy, task, [69]).score_m_s[0] == compiled.score_m_s[69]


def random_problem(task, seed):
    random = np.random.default_rng(seed)
    size, barred = random.uniform(0.01, 0.8), random.uniform(0, 0.5)
    model, scaled = task.model, task.scaled
    lengths = np.repeat([1, max(model.steps_per_revolution // 8, 1)], [6, 14])
    nodes = model.ahead(seed % 15, lengths.cumsum() - lengths)
    linear = model.coasting(nodes, lengths)
    stages = Stages(
        linear.state_matrices,
        linear.control_matrices,
        offsets=random.normal(0, 1e-3 * scaled.corridor, (20, 6)),
        cost_m_s=model.delta_v_prices_m_s[nodes],
        limit=scaled.strongest_control * (random.random(20) > barred),
        radius=np.full(20, 0.8 * scaled.corridor),
        constraints=perilune_constraints(task, model, nodes, lengths),
    )
    return random.normal(0, size * scaled.corridor / 2.5, 6), stages


@pytest.mark.parametrize("name", ["halo-ops", "nrho-ops", "gateway"])
def test_the_stagewise_solver_finds_clarabels_plan_and_rarely_falls_back(name, monkeypatch):
    task, fallbacks = load_task(name), []

    def counted(*given):
        fallbacks.append(given)
        return least_delta_v(*given)

    monkeypatch.setattr(_cone, "least_delta_v", counted)
    for seed in range(40):
        start, stages = random_problem(task, seed)
        found = _cone.QuickProblem(task, stages, 5.0).solve(start, stages.offsets)
        expected = least_delta_v(task, start, stages, 5.0)
        costs = [plan.delta_v_m_s + plan.excess_m_s for plan in (found, expected)]
        assert costs[0] == pytest.approx(costs[1], rel=1e-3, abs=1e-4)
        before = np.vstack([start, found.deviations[:-1]])
        stepped = np.einsum("kij,kj->ki", stages.state_matrices, before)
        stepped += np.einsum("kij,kj->ki", stages.control_matrices, found.controls)
        assert stepped + stages.offsets == pytest.approx(found.deviations, rel=1e-4, abs=1e-7)
    assert len(fallbacks) < 8
