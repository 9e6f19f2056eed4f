import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import RecordVideo
from moviepy import VideoFileClip

from cislunar_env.envs.interfaces import _render as render

START = {"deviation": [0, 0, 150 / 389703, 0, 0, 0]}


def pixels(frame, colour):
    return np.argwhere((frame == colour).all(axis=2))


def test_a_frame_shows_the_moon_to_scale_and_the_deviation_against_the_corridor():
    env = gymnasium.make("cislunar/Halo-v0", render_mode="rgb_array")
    env.reset(seed=0, options=START)
    frame = env.render()
    assert (frame.shape, frame.dtype) == ((512, 896, 3), np.uint8)
    view = frame[64:470, :400]  # the orbit and the Moon, without the captions
    orbit = np.argwhere((view != view[0, 0]).any(axis=2))
    moon = pixels(view, render._MOON)
    diameter = np.bincount(moon[:, 1])[moon[:, 1].min() :][:12].max()  # its label lies to the right
    height_km = np.ptp(env.unwrapped.task.model.states[:, 2]) * 389703
    assert diameter / np.ptp(orbit[:, 0]) == pytest.approx(2 * 1737.1 / height_km, rel=0.15)
    chart = render._CHARTS[0]
    env.step(np.array([0, 0, 0.7]))
    burning = env.render()
    inside = burning[chart.top + 3 : chart.bottom, chart.left : chart.right]
    assert pixels(inside, render._CRAFT)[:, 0].max() + 3 == pytest.approx(chart.height / 2, abs=3)
    assert len(pixels(burning[:, :400], render._FLAME)) > len(pixels(frame[:, :400], render._FLAME))
    env.reset(seed=0, options=START)
    assert np.array_equal(env.render(), frame)


def test_human_mode_draws_in_a_window_and_closes_it():
    env = gymnasium.make("cislunar/NrhoOps-v0", render_mode="human")
    env.reset(seed=0)
    assert render.pygame.surfarray.array3d(render.pygame.display.get_surface()).std() > 5
    env.close()
    assert not render.pygame.display.get_init()


def test_record_video_writes_a_playable_file(tmp_path):
    env = gymnasium.make("cislunar/Halo-v0", render_mode="rgb_array", revolutions=0.25)
    env = RecordVideo(env, str(tmp_path / "videos"), episode_trigger=lambda _: True)
    env.reset(seed=0)
    for _ in range(16):
        env.step(np.zeros(3))
    env.close()
    with VideoFileClip(next(tmp_path.rglob("*.mp4"))) as clip:
        assert clip.size == [896, 512] and clip.n_frames >= 16


@pytest.mark.parametrize("name", ["HaloEphemeris", "Gateway", "HaloFaults"])
def test_a_burn_shows_in_the_frames_of_the_mission_tasks(name):
    env = gymnasium.make(f"cislunar/{name}-v0", render_mode="rgb_array")
    frames = []
    for action in (0.0, 0.3):
        env.reset(seed=0)
        env.step(np.array([0, 0, action]))
        frames.append(env.render())
    assert len(pixels(frames[0], render._MOON)) and not np.array_equal(*frames)
