"""The pieces that every generated page is made of."""

import textwrap
from collections.abc import Iterable, Sequence

_LINE_WIDTH = 120


def one_line(text: str) -> str:
    return " ".join(text.split())


def paragraphs(text: str) -> str:
    """The text with each of its paragraphs wrapped afresh."""
    options = {"break_on_hyphens": False, "break_long_words": False}
    parts = text.strip().split("\n\n")
    return "\n\n".join(textwrap.fill(one_line(part), _LINE_WIDTH, **options) for part in parts)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        texts = (one_line(str(cell)).replace("|", r"\|") for cell in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join(map(line, [header, ["---"] * len(header), *rows]))


def page(title: str, *parts: str) -> str:
    notice = "<!-- `make reference` writes this page from the code. Do not edit it. -->"
    return "\n\n".join([f"# {title}", notice, *filter(None, parts)]) + "\n"
