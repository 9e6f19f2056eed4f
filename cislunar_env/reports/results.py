"""A comparison's files: JSON, per-episode CSV, and one self-contained HTML page."""

import base64
import csv
import io
import json
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from cislunar_env._files import write_atomically
from cislunar_env._settings import to_toml
from cislunar_env.evaluation.ranking.comparison import Comparison
from cislunar_env.evaluation.ranking.statistics import per_episode
from cislunar_env.evaluation.ranking.summary import FORMAT_VERSION, RESULTS_FILE
from cislunar_env.reports._figures import own_figures, ranking_figure, report_figures
from cislunar_env.reports.episode_sets import on_shared_episodes
from cislunar_env.reports.findings import headline
from cislunar_env.reports.names import relabelled, short_names
from cislunar_env.reports.plots import png
from cislunar_env.reports.tables import report_tables

Picture = tuple[str, str, bytes]  # a title, a caption and a PNG


def _drawn(title: str, caption: str, figure: Figure) -> Picture:
    return title, caption, png(figure)


def _text_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in "\t\r" else text
    )


def _episodes_csv(comparison: Comparison) -> str:
    buffer, config = io.StringIO(), comparison.task.config
    writer = csv.writer(buffer)
    for entrant in comparison.entrants:
        own = comparison.episodes[entrant.name]
        columns = {"seed": own.seed, "is_success": own.is_success.astype(int), **per_episode(own)}
        columns |= {"days": own.days, "solves": own.solves, "fallbacks": own.fallbacks}
        unknown = 0, len(own.seed) - len(comparison.seeds)  # a leader's further episodes
        if comparison.optima is not None:
            costs_m_s, unsolved, _ = comparison.optima
            columns["optimum_m_s"] = np.pad(costs_m_s, unknown, constant_values=np.nan)
            columns["optimum_unsolved"] = np.pad(unsolved.astype(int), unknown)
        columns |= {"score_m_s": own.score_m_s, "interventions": own.interventions}
        columns["burns"] = columns.pop("burns")  # later releases' columns follow the first's
        columns["mean_deviation_km"] = own.mean_deviation_km
        if config.spacecraft.mass_kg:
            columns["propellant_kg"] = config.spacecraft.propellant_kg(own.delta_v_m_s)
        if config.is_recovery:
            columns["start_distance_km"] = own.start_distance_km
        if config.is_family:
            columns["orbit"] = own.orbit
        if config.is_family and comparison.floors_m_s is not None:
            columns["floor_m_s"] = np.pad(comparison.floors_m_s, unknown, constant_values=np.nan)
        if not buffer.tell():
            writer.writerow(["policy", *columns, "format_version"])
        for values in zip(*(column.tolist() for column in columns.values()), strict=True):
            cells = ["" if np.isnan(value) else value for value in values]
            writer.writerow([_text_cell(entrant.name), *cells, FORMAT_VERSION])
    return buffer.getvalue()


def _encoded(image: bytes) -> str:
    return base64.b64encode(image).decode()


def _html(
    summary: dict[str, Any], labels: dict[str, str], ranking: bytes, pictures: list[Picture]
) -> str:
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    labelled = relabelled(summary, labels)
    return jinja2.Template(source, autoescape=True).render(
        summary=summary,
        headline=headline(labelled),
        ranking=_encoded(ranking),
        tables=report_tables(labelled),
        figures=[(title, caption, _encoded(image)) for title, caption, image in pictures],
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
