"""Each tutorial as a Jupyter notebook.

A `python` block becomes a code cell, and so does an `sh` block, whose commands the shell runs. A
`python` block whose first line is a file's name in a comment is saved as that file. Any other
block stays text: it is for commands that install something, or that never end.
"""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

_TUTORIALS = Path(__file__).parent.parent / "tutorials"
_CODE_BLOCK = re.compile(r"^```(python|sh)\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
_KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
# A notebook would go on after a shell command has failed.
_STOP_ON_FAILURE = 'assert _exit_code == 0, "the command failed"'


def _code(language: str, source: str) -> str:
    if language == "sh":
        return "\n".join(f"!{line}\n{_STOP_ON_FAILURE}" for line in source.splitlines())
    return re.sub(r"\A# (\w+\.py)\n", r"%%writefile \1\n", source)


def _notebook(text: str) -> str:
    parts = _CODE_BLOCK.split(text)  # prose, and then a language, its code and more prose in turn
    cells = [new_markdown_cell(parts[0].strip())]
    for language, source, prose in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        cells.append(new_code_cell(_code(language, source)))
        if prose.strip():
            cells.append(new_markdown_cell(prose.strip()))
    for number, cell in enumerate(cells):
        cell["id"] = f"cell-{number}"  # a random one would change the file each time
    return nbformat.writes(new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})) + "\n"


def pages() -> dict[str, str]:
    return {
        f"tutorials/{path.stem}.ipynb": _notebook(path.read_text(encoding="utf-8"))
        for path in sorted(_TUTORIALS.glob("*.md"))
    }
