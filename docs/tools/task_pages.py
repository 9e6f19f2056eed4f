"""A page for each registered task, and their list. Every number comes from the task itself."""

from cislunar_env._manifest import TASKS
from cislunar_env.envs import Task, TaskConfig, load_task
from cislunar_env.envs.records import COAST_BELOW
from docs.tools.markdown import page, paragraphs, table
from docs.tools.settings_pages import TASK_GROUPS, as_toml, descriptions

_ERROR_GROUPS = "navigation", "execution", "srp", "faults"
# These matter even at their defaults, once the error that they belong to is switched on.
_BELONGS_TO = {
    "navigation_interval_days": "navigation_position_km",
    "outage_shortest_days": "outages_per_year",
    "outage_longest_days": "outages_per_year",
    "momentum_unload_interval_days": "momentum_unload_m_s",
}
_PARTS = {
    "deviation": "The estimated position and velocity, minus those of the reference.",
    "modes": "The same deviation split into Floquet modes, with the unstable mode first.",
    "phase": "The sine and the cosine of the position along the orbit.",
    "thrusting": "It is 1 if the last step thrusted.",
    "gate_open": "It is 1 if this step may thrust, and 0 behind a shut gate or in an outage.",
    "distance": "The size of the deviation, as the corridor measures it.",
    "unstable": "A quarter of the asinh of the unstable mode, counted in smallest burns.",
    "push": "The direction of thrust that lowers the unstable mode fastest, times `unstable`.",
    "sun": "The cosine and the sine of the Sun's direction.",
    "fix_age": "It is 0 at a navigation fix, nears 1 before the next, and passes 1 if one is lost.",
    "time_left": "It falls from 1 at the start to 0 at the deadline.",
    "orbit": "The reference's position and velocity, the growth rate of the unstable mode, and the "
    "logarithm of the fuel that cancels a unit of it.",
}
_OVERVIEW = """
In every task a spacecraft starts near an unstable orbit. It must stay inside a corridor around that
orbit until the time limit, for the least fuel. [The problem](../explanations/problem.md) explains
why that is hard, and [the environment](environment.md) has what all tasks share.
"""
_OTHER_TASKS = """
A released task changes only under a new `-vN` id. For [a task of your own](../guides/own-orbit.md),
use the id `cislunar/StationKeeping-v0` with `config=PATH`.

Three more tasks ship without an id, and are not on the leaderboard. `capstone-like` is the example
of [a tutorial](../tutorials/mission-budget.md). `zhang-wang` and `vega` hold the conditions of
[two published cases](../published-cases.md).
"""


def registered_tasks() -> dict[str, str]:
    """The Gymnasium id of each built-in task that has one."""
    return {name: f"cislunar/{entry.id}" for name, entry in TASKS.items()}


def _physics(task: Task) -> str:
    if task.config.ephemeris:
        return "the ephemeris"
    return "the ER3BP" if task.system.eccentricity else "the CR3BP"


def _facts(task: Task, env_id: str) -> str:
    is_long = task.step_days > 1
    step = f"{task.step_days:.2f} days" if is_long else f"{24 * task.step_days:.1f} hours"
    rows = [
        ("Action", "`Box(-1, 1, (3,))`"),
        ("Observation", f"{task.observation_size} numbers"),
        ("Physics", _physics(task)),
        ("Episode", f"{task.config.steps:,} steps, {task.config.steps * task.step_days:.0f} days"),
        ("Step", step),
    ]
    return table(["Make it with", f'`gymnasium.make("cislunar_env:{env_id}")`'], rows)


def _observation(task: Task) -> str:
    rows = []
    for name, part in task.observation_parts.items():
        last = part.stop - 1
        places = f"{part.start} to {last}" if last > part.start else last
        rows.append((places, f"`{name}`", _PARTS[name]))
    unit = task.scaled.observation_unit
    unit_km, unit_m_s = unit * task.system.length_unit_km, unit * task.system.velocity_unit_m_s
    scale = f"A deviation of 1.0 is {unit_km:.3g} km, or {unit_m_s:.2f} m/s."
    if task.config.is_recovery:
        scale = (
            "The parts `deviation`, `modes` and `distance` keep their direction, but their length "
            "is logarithmic. It is 0.08 at 1 km, 1.3 at 300 km and 2.6 at 50,000 km. "
            "`task.deviation` undoes that."
        )
    text = f"The observation is a float32 vector, which comes from the navigation estimate. {scale}"
    return f"## Observation\n\n{paragraphs(text)}\n\n{table(['Index', 'Part', 'Meaning'], rows)}"


def _action(config: TaskConfig) -> str:
    least, most = (getattr(config, key) for key in config.actuator_keys)
    if config.impulsive:
        what, unit = "an impulse, which changes the velocity at the start of the step", "m/s"
    else:
        what, unit = "the thrust, which is held for the step", "m/s²"
    text = (
        f"The action points along {what}. An action shorter than {COAST_BELOW} coasts. From there "
        f"to length 1, the size rises logarithmically from {least:g} to {most:g} {unit}."
    )
    if gate_km := config.thruster.z_th_km:
        text += f" Once it is off, the thruster restarts only beyond a deviation of {gate_km:g} km."
    return f"## Action\n\n{paragraphs(text)}"


def _reward(task: Task) -> str:
    text = (
        "The reward is minus the delta-v of the step, in m/s. A failure costs a further "
        f"{task.failure_penalty_m_s:,.0f} m/s, which is more than a whole episode at full thrust. "
        "Policies are ranked by [the score](../../explanations/score.md), and not by the return."
    )
    return f"## Reward\n\n{paragraphs(text)}"


def _start(config: TaskConfig) -> str:
    start = config.start
    where = "a random step of the orbit" if start.random_phase else "the orbit's first step"
    text = f"An episode starts at {where}."
    if start.start_deviation:
        text += " The spacecraft is displaced a little along the unstable mode, to either side."
    if start.insertion_position_km:
        text += (
            f" The insertion errors have standard deviations of {start.insertion_position_km:g} km "
            f"and {start.insertion_velocity_m_s:g} m/s per axis."
        )
    if config.drifts:
        least_km, most_km = config.recovery.drift_range_km
        text += (
            " Before the policy takes over, the spacecraft coasts until it has drifted a distance "
            f"that is log-uniform from {least_km:,.0f} to {most_km:,.0f} km. The insertion error "
            "is shrunk a little, so that it gets there exactly at the end of a step."
        )
    return f"## Start\n\n{paragraphs(text)}"


def _end(task: Task) -> str:
    config, corridor = task.config, task.config.corridor
    bound = f"the true position is over {corridor.corridor_km:g} km from the reference"
    if corridor.deviation_norm == "state":
        speed_m_s = task.scaled.corridor * task.system.velocity_unit_m_s
        bound = (
            f"the true deviation exceeds {corridor.corridor_km:g} km, where an error of "
            f"{speed_m_s:.2f} m/s counts as much as one of {corridor.corridor_km:g} km"
        )
    when = "at the end of the last step" if config.is_recovery else "at the end of any step"
    text = f"The episode **terminates**, as a failure, if {when} {bound}."
    if config.is_recovery:
        text += f" Before then it fails if it strays {config.recovery.stray_km:,.0f} km."
    if config.bounds_perilune:
        text += (
            " Each closest approach to the Moon must also be within "
            f"{corridor.perilune_time_minutes:g} minutes and {corridor.perilune_radius_km:g} km "
            "of the reference's."
        )
    text += (
        " Hitting the Moon at any time is a failure too. Otherwise the episode is **truncated**, "
        f"as a success, after {config.steps:,} steps."
    )
    return f"## End\n\n{paragraphs(text)}"


def _errors(config: TaskConfig) -> str:
    rows = []
    for group in _ERROR_GROUPS:
        kind = TASK_GROUPS[group]
        for key, meaning in descriptions(kind).items():
            switch = _BELONGS_TO.get(key, key)
            if ends := config.size_ranges.get(key):
                rows.append((f"`{key}`", "drawn from {:g} to {:g}".format(*ends), meaning))
            elif getattr(config, switch) != kind.model_fields[switch].default:
                rows.append((f"`{key}`", as_toml(getattr(config, key)), meaning))
    if not rows:
        return ""
    text = (
        "Each error is Gaussian, and its size is one standard deviation per axis. Any other "
        "[setting](../task-settings.md) of errors or faults has its default."
    )
    return f"## Errors\n\n{paragraphs(text)}\n\n{table(['Setting', 'Value', 'Meaning'], rows)}"


def _task_page(task: Task, env_id: str, description: str) -> str:
    name = task.config.name
    caption = (
        "The picture shows the reference orbit, and the episode of seed 0 with no control, with "
        "the task's reference controller and with the shipped agent. "
        f"[The leaderboard](../../leaderboard.md#{name}) ranks every policy."
    )
    return page(
        name,
        paragraphs(description),
        f"![The orbit of {name}, and one episode on it](../../pictures/tasks/{name}.png)",
        paragraphs(caption),
        _facts(task, env_id),
        _observation(task),
        _action(task.config),
        _reward(task),
        _start(task.config),
        _end(task),
        _errors(task.config),
    )


def pages() -> dict[str, str]:
    written, rows = {}, []
    for name, env_id in registered_tasks().items():
        task = load_task(name)
        written[f"reference/tasks/{name}.md"] = _task_page(task, env_id, TASKS[name].description)
        rows.append((f"[{name}](tasks/{name}.md)", f"`{env_id}`", TASKS[name].question))
    contents = "\n".join(f"tasks/{name}" for name in registered_tasks())
    written["reference/tasks.md"] = page(
        "Tasks",
        paragraphs(_OVERVIEW),
        table(["Task", "Gymnasium id", "The question that it asks"], rows),
        paragraphs(_OTHER_TASKS),
        f"```{{toctree}}\n:hidden:\n\n{contents}\n```",
    )
    return written
