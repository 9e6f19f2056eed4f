"""Drawing an episode with pygame. Frames need no display; only `show` opens a window."""

import os
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from cislunar_env._arrays import Array
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs.core import Core
from cislunar_env.envs.task import Task

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

_SIZE = (896, 512)  # multiples of 16, which video encoders want
_ORBIT = pygame.Rect(16, 64, 368, 416)
_CHARTS = [pygame.Rect(448, top, 424, height) for top, height in ((72, 168), (280, 80), (400, 80))]
_BACKGROUND, _TEXT, _FAINT = (14, 18, 30), (225, 230, 240), (105, 115, 140)
_CRAFT, _FLAME, _DANGER, _FUEL = (90, 200, 255), (255, 170, 60), (240, 90, 90), (130, 220, 140)
_DEAD_BAND, _MOON = (34, 44, 68), (190, 190, 185)


class Renderer:
    """The orbit with the Moon to scale, beside charts of deviation, thrust and delta-v."""

    def __init__(self, task: Task) -> None:
        pygame.font.init()
        self._task, self._font = task, pygame.font.Font(None, 21)
        self._moon = np.array([1 - task.system.mass_ratio, 0, 0])
        self._unit = ("burn", "m/s", 1.0) if task.config.impulsive else ("thrust", "µm/s²", 1e6)
        self._lay_out(0)
        self._trace: list[tuple[float, ...]] = []
        self._seed = None
        self._window: Any = None
        self._clock = pygame.time.Clock()

    def _lay_out(self, place: int) -> None:
        """Choose the view of the model's orbit at this place, and draw all that stands still."""
        task, system, orbit = self._task, self._task.system, self._task.every_modes[place].orbit
        self._place = place
        self._path = orbit.states(np.linspace(0, orbit.period, 2000))[:, :3]
        if task.config.ephemeris:  # the reference never repeats, so some of its revolutions
            nodes = np.arange(min(len(task.model) - 1, 6 * task.config.steps_per_revolution))
            shares = np.linspace(0, 1, 6000 // len(nodes) + 1, endpoint=False)
            self._path = task.model.partway(nodes[:, None], shares)[0][..., :3].reshape(-1, 3)
        self._view = sorted(np.argsort(np.ptp(self._path, axis=0))[1:])  # its two widest axes
        radius = system.secondary_radius_km / system.length_unit_km
        extent = np.vstack([self._path, self._moon - radius, self._moon + radius])[:, self._view]
        self._centre = (extent.max(axis=0) + extent.min(axis=0)) / 2
        self._zoom = 0.8 * (np.array(_ORBIT.size) / np.ptp(extent, axis=0)).min()
        self._moon_radius = max(1.0, radius * self._zoom)
        self._backdrop = self._draw_backdrop()

    def _deviation_range_km(self) -> tuple[float, float]:
        """At the bottom and the top of its chart, which in a recovery is logarithmic."""
        config = self._task.config
        if config.is_recovery:
            return config.corridor.corridor_km / 30, 2 * config.recovery.stray_km
        return 0.0, config.corridor.corridor_km

    def _deviation_share(self, distance_km: Any) -> Any:
        """Of its chart's height."""
        low_km, high_km = self._deviation_range_km()
        if not low_km:
            return distance_km / high_km
        return np.log(np.maximum(distance_km / low_km, 1)) / np.log(high_km / low_km)

    def _pixels(self, positions: Array) -> Array:
        return (positions[..., self._view] - self._centre) * (
            self._zoom,
            -self._zoom,
        ) + _ORBIT.center

    def _write(self, surface: Any, text: str, colour: Any = _TEXT, **place: Any) -> None:
        image = self._font.render(text, True, colour)
        surface.blit(image, image.get_rect(**place))

    def _draw_backdrop(self) -> Any:
        surface, config, system = pygame.Surface(_SIZE), self._task.config, self._task.system
        surface.fill(_BACKGROUND)
        moon = self._pixels(self._moon)
        pygame.draw.circle(surface, _MOON, moon.round().tolist(), round(self._moon_radius))
        beside = (moon[0] + self._moon_radius + 14, moon[1])
        self._write(surface, system.secondary_name, _MOON, midleft=beside)
        pygame.draw.aalines(surface, _FAINT, False, self._pixels(self._path).tolist())
        bar_km = 10 ** np.floor(np.log10(150 / self._zoom * system.length_unit_km))
        left, bottom = _ORBIT.bottomleft
        right = left + bar_km / system.length_unit_km * self._zoom
        pygame.draw.line(surface, _FAINT, (left, bottom), (right, bottom), 2)
        axes = "-".join("xyz"[i] for i in self._view)
        caption = f"{bar_km:,.0f} km    {axes} view, rotating frame"
        self._write(surface, caption, _FAINT, topleft=(left, bottom + 6))

        chart = _CHARTS[0]
        band = chart.height * self._deviation_share(config.thruster.z_th_km)
        pygame.draw.rect(surface, _DEAD_BAND, (chart.left, chart.bottom - band, chart.width, band))
        if config.thruster.z_th_km:
            self._write(
                surface, "dead-band", _FAINT, bottomright=(chart.right - 4, chart.bottom - 2)
            )
            self._write(
                surface,
                f"{config.thruster.z_th_km:g}",
                _FAINT,
                midright=(chart.left - 6, chart.bottom - band),
            )
        for rect, lowest in zip(_CHARTS, (self._deviation_range_km()[0], 0, 0), strict=True):
            pygame.draw.rect(surface, _FAINT, rect, 1)
            self._write(surface, f"{lowest:g}", _FAINT, midright=(rect.left - 6, rect.bottom))
        height = chart.bottom - chart.height * self._deviation_share(config.corridor.corridor_km)
        pygame.draw.line(surface, _DANGER, (chart.left, height), (chart.right, height), 2)
        self._write(surface, "corridor", _DANGER, bottomright=(chart.right, height))
        days = f"{config.steps * self._task.step_days:.0f} days"
        self._write(surface, days, _FAINT, topright=(chart.right, _CHARTS[2].bottom + 6))
        return surface

    def _sample(self, core: Core) -> tuple[float, ...]:
        """Add the present to the charts' trace, which starts over with each episode."""
        episode, system = core.episodes[0], self._task.system
        sample = (
            episode["step"] / self._task.config.steps,
            float(self._task.distance(core.true_deviations()[0])) * system.length_unit_km,
            np.linalg.norm(episode["control"]) * self._task.scaled.control_unit * self._unit[2],
            episode["delta_v_m_s"],
            *self._pixels(episode["state"][:3]),
        )
        if self._seed != episode["seed"] or sample[0] < self._trace[-1][0]:
            self._seed, self._trace = episode["seed"], [sample]
        if len(self._trace) > 1 and sample[0] - self._trace[-2][0] < 0.5 / _CHARTS[0].width:
            self._trace.pop()  # finer than a pixel
        self._trace.append(sample)
        return sample

    def _draw(self, core: Core) -> Any:
        if not core.started:
            raise ResetNeeded("render() was called before reset(): call reset() first")
        episode, config, model = core.episodes[0], self._task.config, self._task.model
        if (place := int(model.orbit_of(episode["node"] % len(model)))) != self._place:
            self._lay_out(place)
        surface = self._backdrop.copy()
        _, distance_km, thrust, delta_v_m_s, *_ = self._sample(core)
        trace = np.array(self._trace)
        (kind, unit, factor), shut = self._unit, not episode["gate_open"]
        why = " (outage)" if episode["elapsed_s"] < episode["outage_end_s"] else " (gate shut)"
        tops = (
            self._deviation_range_km()[1],
            getattr(config, config.actuator_keys[1]) * factor,
            max(0.5, np.ceil(2 * delta_v_m_s) / 2),
        )
        titles = (
            f"deviation {distance_km:.1f} km",
            f"{kind} {thrust:.2f} {unit}" + why * shut,
            f"delta-v {delta_v_m_s:.3f} m/s",
        )
        colours = _CRAFT, _FLAME, _FUEL
        shares = self._deviation_share(trace[:, 1]), trace[:, 2] / tops[1], trace[:, 3] / tops[2]
        for rect, share, top, title, colour in zip(
            _CHARTS, shares, tops, titles, colours, strict=True
        ):
            heights = rect.bottom - 1 - np.minimum(share, 1) * (rect.height - 1)
            points = np.column_stack([rect.left + trace[:, 0] * rect.width, heights])
            pygame.draw.lines(surface, colour, False, points.tolist(), 2)
            self._write(surface, title, colour, bottomleft=(rect.left, rect.top - 4))
            self._write(surface, f"{top:g}", _FAINT, midright=(rect.left - 6, rect.top))

        craft = trace[-1, 4:]
        if config.is_recovery:  # the way back is wide enough to see at the orbit's scale
            pygame.draw.aalines(surface, _CRAFT, False, trace[:, 4:].clip(-1e4, 1e4).tolist())
        if thrust:
            direction = episode["control"][self._view] / np.linalg.norm(episode["control"])
            exhaust = craft - direction * (1, -1) * (14 + 30 * np.sqrt(thrust / tops[1]))
            pygame.draw.line(surface, _FLAME, craft.tolist(), exhaust.tolist(), 4)
        pygame.draw.circle(surface, _DANGER if episode["failed"] else _CRAFT, craft.tolist(), 5)
        ending = ("", "    success", "    failure")[int(episode["over"]) + int(episode["failed"])]
        day = episode["elapsed_s"] / DAY_S
        name = "".join(filter(str.isprintable, config.name))[:40]
        self._write(surface, f"{name}    day {day:.1f}{ending}", topleft=(16, 16))
        return surface

    def frame(self, core: Core) -> Array:
        pixels = pygame.image.tobytes(self._draw(core), "RGB")
        return np.frombuffer(pixels, np.uint8).reshape(_SIZE[1], _SIZE[0], 3).copy()

    def show(self, core: Core, fps: int) -> None:
        if self._window is None:
            pygame.display.init()
            pygame.display.set_caption("cislunar-env")
            self._window = pygame.display.set_mode(_SIZE)
        self._window.blit(self._draw(core), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(fps)

    def close(self) -> None:
        if self._window is not None:
            pygame.display.quit()
