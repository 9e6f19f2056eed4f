"""Tables stay whole and readable in a narrow terminal."""

import pytest

from cislunar_env.cli import _terminal
from cislunar_env.reports.tables import Table

HEADER = ["policy", *(f"column{number}" for number in range(9))]
CELLS = [f"{number}.125\n[{number}.0625, {number}.1875]" for number in range(9)]


@pytest.mark.parametrize("width", [40, 60, 80, 100, 200])
def test_no_word_is_broken_or_cut_off(width, capsys, monkeypatch):
    monkeypatch.setattr(_terminal, "_UNFOLDED_WIDTH", width)
    row = ["filtered:policy\ngains learned by gradient, around a computed burn", *CELLS]
    _terminal.print_table(Table("Title", HEADER, [row]))
    printed = capsys.readouterr().out
    assert set(" ".join(HEADER + row).split()) <= set(printed.split())
    assert max(map(len, printed.splitlines())) <= width
