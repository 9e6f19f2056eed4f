"""Policies flying the same episode, as a small GIF."""

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.patches import Circle
from PIL import Image

from cislunar_env.envs import Task
from cislunar_env.reports.plots import Histories, from_secondary_km, literal, new_figure

_FRAMES, _FRAME_MS, _LAST_FRAME_MS = 160, 70, 2500
_COLOURS = "#333333", "#d55e00"


def _draw_background(task: Task, histories: Histories, axes: list[Any]) -> None:
    (orbit, distance, total), config = axes, task.config
    times = np.linspace(0, task.orbit.period, 500)
    orbit.plot(*from_secondary_km(task.orbit, task.orbit.states(times))[:, 1:].T, color="#aaaaaa")
    orbit.add_patch(Circle((0, 0), task.system.secondary_radius_km, color="grey"))
    orbit.annotate("Moon", (0, 0), (6, -3), textcoords="offset points", color="grey")
    orbit.set(aspect="equal", title=f"{literal(config.name)}, seen from the Earth")
    orbit.invert_xaxis()
    orbit.set_axis_off()
    days = max(history.days[-1] for history in histories.values())
    most_m_s = max(history.delta_v_m_s[-1] for history in histories.values())
    first_km = max(history.distance_km[0] for history in histories.values())
    widest_km = max(config.corridor.corridor_km, first_km)  # a recovery starts outside
    distance.axhline(config.corridor.corridor_km, color="firebrick", linewidth=0.8)
    distance.text(
        days / 50, 1.03 * config.corridor.corridor_km, "corridor", color="firebrick", fontsize=8
    )
    distance.set(xlim=(0, days), ylim=(0, 1.25 * widest_km), ylabel="error (km)")
    distance.tick_params(labelbottom=False)
    total.set(xlim=(0, days), ylim=(0, 1.35 * most_m_s + 1e-3), ylabel="fuel (m/s)", xlabel="days")


def animation(task: Task, histories: Histories) -> bytes:
    """Two histories: the place on the orbit, the deviation, and the delta-v so far."""
    figure = new_figure(4.2, 5.6)
    figure.set_dpi(90)
    canvas, axes = FigureCanvasAgg(figure), list(figure.subplots(3, 1, height_ratios=[1.1, 1, 1]))
    _draw_background(task, histories, axes)
    canvas.draw()
    background, frames = canvas.copy_from_bbox(figure.bbox), []
    lines = [[axis.plot([], [], color=colour)[0] for axis in axes] for colour in _COLOURS]
    texts = [
        axes[2].text(0.03, 0.87 - 0.14 * i, "", color=colour, transform=axes[2].transAxes)
        for i, colour in enumerate(_COLOURS)
    ]
    steps = max(len(history.days) for history in histories.values())
    for step in np.unique(np.linspace(1, steps, _FRAMES).astype(int)):
        canvas.restore_region(background)
        for i, (name, history) in enumerate(histories.items()):
            (dot, distance, total), days = lines[i], history.days[:step]
            dot.set_data(*from_secondary_km(task.orbit, history.state[:step][-1:])[:, 1:].T)
            dot.set(marker="o", markersize=9 - 4 * i, clip_on=False)
            distance.set_data(days, history.distance_km[:step])
            total.set_data(days, spent_m_s := history.delta_v_m_s[:step])
            texts[i].set_text(f"{name}: {spent_m_s[-1]:.2f} m/s")
            for artist in (*lines[i], texts[i]):
                figure.draw_artist(artist)
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())[:, :, :3]))
    palette, buffer = frames[-1].quantize(48, Image.Quantize.MAXCOVERAGE), io.BytesIO()
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [_FRAME_MS] * len(rest) + [_LAST_FRAME_MS]
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return buffer.getvalue()
