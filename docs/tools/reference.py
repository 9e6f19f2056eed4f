"""Write every generated page and notebook: `python -m docs.tools.reference`."""

from pathlib import Path

from cislunar_env.reports.leaderboard import board_page
from cislunar_env.suite import published_leaderboard
from docs.tools import api_pages, command_page, notebooks, settings_pages, suite_page, task_pages

DOCS = Path(__file__).parent.parent


def generated_files() -> dict[Path, str]:
    """What each generated file should hold."""
    makers = api_pages, command_page, notebooks, settings_pages, suite_page, task_pages
    files = {DOCS / name: text for maker in makers for name, text in maker.pages().items()}
    return files | {DOCS / "leaderboard.md": board_page(published_leaderboard())}


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text, encoding="utf-8", newline="\n")
