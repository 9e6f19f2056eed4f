"""The learning algorithms by name."""

from cislunar_env.agents.algorithm import Algorithm
from cislunar_env.agents.gradient.algorithm import Gradient
from cislunar_env.agents.learned_model.algorithm import LearnedModel
from cislunar_env.agents.sb3.algorithms import SB3_ALGORITHMS

ALGORITHMS: dict[str, Algorithm] = {
    record.name: record for record in (*SB3_ALGORITHMS, Gradient(), LearnedModel())
}
