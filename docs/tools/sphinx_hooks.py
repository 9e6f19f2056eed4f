"""A Sphinx extension: equations that need no network, and an API without its internals."""

import inspect
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx

from docs.tools.api_pages import RESULT_CLASSES

# These serve pydantic, the compiled loop or a base class, or are the earlier name of a method.
_HIDDEN_MEMBERS = {"model_config", "calls", "encoding", "decoding", "propagator", "motion"}
_HIDDEN_MEMBERS |= {"frames", "kind", "row", "sunlight"}


def _inline_math(writer: Any, node: nodes.math) -> None:
    writer.body.append(tex2mathml(node.astext(), as_block=False))
    raise nodes.SkipNode


def _block_math(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="math">{tex2mathml(node.astext(), as_block=True)}</div>')
    raise nodes.SkipNode


def _skip_member(app: Sphinx, what: str, name: str, member: Any, *rest: Any) -> bool | None:
    is_alias = isinstance(member, property) and not inspect.isfunction(member.fget)
    return True if is_alias or name in _HIDDEN_MEMBERS else None


def _signature(app: Sphinx, what: str, name: str, *rest: Any) -> tuple[str, str] | None:
    short_name = name.rpartition(".")[2]
    if short_name == "TaskConfig":
        return "(**settings)", ""
    return ("", "") if short_name in RESULT_CLASSES else None


def setup(app: Sphinx) -> dict[str, bool]:
    """Browsers draw MathML by themselves, so the site fetches no script or font."""
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    app.connect("autodoc-skip-member", _skip_member)
    app.connect("autodoc-process-signature", _signature)
    return {"parallel_read_safe": True}
