"""A comparison's files: JSON, per-episode CSV, and one self-contained HTML page."""

import csv
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cislunar_env._arrays import Array
from cislunar_env._files import write_atomically
from cislunar_env._settings import to_toml
from cislunar_env.envs import TaskConfig
from cislunar_env.evaluation import Episodes
from cislunar_env.evaluation.ranking.comparison import Comparison
from cislunar_env.evaluation.ranking.statistics import per_episode
from cislunar_env.evaluation.ranking.summary import FORMAT_VERSION, RESULTS_FILE
from cislunar_env.reports._figures import own_figures, ranking_figure, report_figures
from cislunar_env.reports.episode_sets import on_shared_episodes
from cislunar_env.reports.findings import headline
from cislunar_env.reports.names import relabelled, short_names
from cislunar_env.reports.pages import rendered
from cislunar_env.reports.plots import png
from cislunar_env.reports.tables import report_tables

Picture = tuple[str, str, bytes]  # a title, a caption and a PNG
Columns = dict[str, Array]


def _drawn(title: str, caption: str, figure: Figure) -> Picture:
    return title, caption, png(figure)


def _text_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in "\t\r" else text
    )


def episode_columns(config: TaskConfig, own: Episodes, limits: Columns | None = None) -> Columns:
    """For episodes.csv. The columns of later releases follow those of the first."""
    columns = {"seed": own.seed, "is_success": own.is_success.astype(int), **per_episode(own)}
    columns |= {"days": own.days, "solves": own.solves, "fallbacks": own.fallbacks}
    columns |= limits or {}
    columns |= {"score_m_s": own.score_m_s, "interventions": own.interventions}
    columns |= {"burns": columns.pop("burns"), "mean_deviation_km": own.mean_deviation_km}
    if config.spacecraft.mass_kg:
        columns["propellant_kg"] = config.spacecraft.propellant_kg(own.delta_v_m_s)
    if config.is_recovery:
        columns["start_distance_km"] = own.start_distance_km
    if config.is_family:
        columns["orbit"] = own.orbit
    if "floor_m_s" in columns:
        columns["floor_m_s"] = columns.pop("floor_m_s")
    return columns | {key: own.sizes[key] for key in config.size_ranges} | {"ending": own.ending}


def csv_text(by_policy: dict[str, Columns]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    for name, columns in by_policy.items():
        if not buffer.tell():
            writer.writerow(["policy", *columns, "format_version"])
        for values in zip(*(column.tolist() for column in columns.values()), strict=True):
            cells = ["" if isinstance(v, float) and np.isnan(v) else v for v in values]
            writer.writerow([_text_cell(name), *cells, FORMAT_VERSION])
    return buffer.getvalue()


def _limits(comparison: Comparison, count: int) -> Columns:
    """Each episode's least cost, where it has one of its own. A leader has flown further ones."""

    def padded(values: Array, filler: float = np.nan) -> Array:
        return np.pad(values, (0, count - len(values)), constant_values=filler)

    config, limits = comparison.task.config, {}
    if comparison.optima is not None:
        limits["optimum_m_s"] = padded(comparison.optima.costs_m_s)
        limits["optimum_unsolved"] = padded(comparison.optima.unsolved.astype(int), 0)
    if (config.is_family or config.size_ranges) and comparison.floors_m_s is not None:
        limits["floor_m_s"] = padded(comparison.floors_m_s)
    return limits


def _episodes_csv(comparison: Comparison) -> str:
    flown = {entrant.name: comparison.episodes[entrant.name] for entrant in comparison.entrants}
    config = comparison.task.config
    return csv_text(
        {
            name: episode_columns(config, own, _limits(comparison, len(own.seed)))
            for name, own in flown.items()
        }
    )


def _html(
    summary: dict[str, Any], labels: dict[str, str], ranking: bytes, pictures: list[Picture]
) -> str:
    labelled = relabelled(summary, labels)
    return rendered(
        "report.html",
        summary=summary,
        headline=headline(labelled),
        ranking=ranking,
        tables=report_tables(labelled),
        figures=pictures,
        shortened={label: name for name, label in labels.items() if label != name},
        settings=to_toml(summary["task"]),
    )


def result_files(comparison: Comparison, summary: dict[str, Any]) -> dict[str, str | bytes]:
    """The ranking, and the pictures of a recovery or a family, are files of their own too."""
    labels = short_names([row["name"] for row in summary["policies"]])
    ranking = png(ranking_figure(on_shared_episodes(relabelled(summary, labels))))
    own = {name: _drawn(*figure) for name, figure in own_figures(comparison, labels).items()}
    usual = [_drawn(*figure) for figure in report_figures(comparison, summary, labels)]
    return {
        RESULTS_FILE: json.dumps(summary, indent=2, allow_nan=False) + "\n",
        "episodes.csv": _episodes_csv(comparison),
        "report.html": _html(summary, labels, ranking, [*own.values(), *usual]),
        "ranking.png": ranking,
        **{name: image for name, (_, _, image) in own.items()},
    }


def write_results(folder: Path, comparison: Comparison, summary: dict[str, Any]) -> None:
    """Into a folder that the caller has claimed."""
    for name, text in result_files(comparison, summary).items():
        write_atomically(folder / name, text)
