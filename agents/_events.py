"""Names of TensorBoard's event files.

TensorBoard reads a folder's files in the order of their names, and drops the points that seem to
go back in time. Its own names begin with a clock's whole seconds, so they sort wrongly when two
rounds end within a second, or when workers' clocks differ. Ours are numbered instead.
"""

from pathlib import Path

_PREFIX = "events.out.tfevents.part"  # a letter sorts after any clock's digits


def next_event_file(folder: Path) -> Path:
    """A new path that sorts after every event file in `folder`, which is created if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    numbers = [path.name.removeprefix(_PREFIX) for path in folder.glob(f"{_PREFIX}*")]
    last = max((int(number) for number in numbers if number.isdecimal()), default=0)
    return folder / f"{_PREFIX}{last + 1:06d}"
