"""A run that starts from a trained agent."""

from cislunar_env._errors import InputError
from cislunar_env.agents.agent import Agent, Weights
from cislunar_env.agents.loading import weight_file
from cislunar_env.agents.recipe import Recipe
from cislunar_env.envs import load_task


def with_start(recipe: Recipe) -> tuple[Recipe, bytes | None]:
    """The recipe with the network and design of the agent that it starts from, and that file."""
    if recipe.start_from is None:
        return recipe, None
    task = load_task(recipe.task)
    path = weight_file(recipe.start_from, task)
    weights = Weights.load(path) if path else None
    if not (path and weights) or weights.recipe.record is not recipe.record:
        raise InputError(
            f"start_from takes an agent trained by gradients, such as pretrained or a run folder, "
            f"and {recipe.start_from!r} is another kind of policy"
        )
    Agent(task, weights)  # one that cannot fly the task is refused with the cause
    own = {"hidden": weights.recipe.hidden, "design": weights.recipe.design}
    return recipe.replace(**own), path.read_bytes()
