"""The settings of the manual's site, which `make docs` builds with Sphinx."""

import sys
from pathlib import Path

from cislunar_env import __version__

sys.path.insert(0, str(Path(__file__).parent.parent))

project = "cislunar-env"
release = __version__
html_title = f"{project} {release}"
html_show_copyright = False

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "docs.tools.sphinx_hooks",
]
exclude_patterns = ["tools"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes, but no curled quotes

default_role = "literal"  # docstrings mark code with single backticks, as Markdown does
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
