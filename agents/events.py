"""TensorBoard's event files.

TensorBoard reads a folder's files in the order of their names, and drops the points that seem to
go back in time. Its own names begin with a clock's whole seconds, so they sort wrongly when two
rounds end within a second, or when workers' clocks differ. Ours are numbered instead.
"""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from cislunar_env.evaluation.ranking.statistics import per_episode
from cislunar_env.evaluation.score import Episodes

_PREFIX = "events.out.tfevents.part"  # a letter sorts after any clock's digits


def next_event_file(folder: Path) -> Path:
    """A new path that sorts after every event file in `folder`, which is created if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    numbers = [path.name.removeprefix(_PREFIX) for path in folder.glob(f"{_PREFIX}*")]
    last = max((int(number) for number in numbers if number.isdecimal()), default=0)
    return folder / f"{_PREFIX}{last + 1:06d}"


def evaluation_scalars(episodes: Episodes) -> dict[str, float]:
    """The scores are over all episodes. Costs are over successes, and absent if there are none."""
    won = episodes.is_success
    costs = {
        name: values[won].mean() for name, values in per_episode(episodes).items() if won.any()
    }
    scores = {
        "ranking_score_m_s": episodes.ranking_score_m_s,
        "score_m_s": episodes.score_m_s.mean(),
    }
    means = {**scores, "success_rate": won.mean(), **costs}
    return {f"eval/{name}": float(value) for name, value in means.items()}


class EventFile:
    """One event file. Each event is on disk before the checkpoint that follows it."""

    def __init__(self, folder: Path, steps_done: int) -> None:
        self._records = RecordWriter(next_event_file(folder).open("xb"))
        self._record(0, file_version="brain.Event:2")
        # Points that an interrupted run logged after its last checkpoint are dropped.
        restart = SessionLog(status=SessionLog.START)
        self._record(steps_done + 1 if steps_done else 0, session_log=restart)

    def _record(self, step: int, **content: Any) -> None:
        self._records.write(Event(wall_time=time.time(), step=step, **content).SerializeToString())
        self._records.flush()

    def write_summary(self, summary: Summary, step: int) -> None:
        self._record(step, summary=summary)

    def write(self, scalars: Mapping[str, Any], step: int) -> None:
        values = [
            Summary.Value(tag=tag, simple_value=float(scalars[tag])) for tag in sorted(scalars)
        ]
        self.write_summary(Summary(value=values), step)

    def write_pictures(self, pictures: Mapping[str, bytes], step: int) -> None:
        for tag, picture in pictures.items():
            image = Summary.Image(encoded_image_string=picture)
            self.write_summary(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def close(self) -> None:
        self._records.close()
