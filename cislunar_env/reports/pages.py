"""Self-contained HTML pages, from the files in templates/. A user's text stays text in them."""

import base64
from pathlib import Path
from typing import Any

import jinja2


def rendered(template: str, **values: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    pages = jinja2.Environment(loader=loader, autoescape=True)
    pages.filters["base64"] = lambda image: base64.b64encode(image).decode()
    return pages.get_template(template).render(**values)
