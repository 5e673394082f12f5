"""Stage the manual for Zensical: the pages from where they lie, and the menu from the README."""

import json
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
PUBLISHED = "*.md LICENSE CITATION.cff docs/* vignettes/* vignettes/figures/*"
# Linked from the README's text, and so not in the menu.
CREDITS = "lexis/datasets/data/README.md"


def published_files():
    paths = [path for pattern in PUBLISHED.split() for path in sorted(ROOT.glob(pattern))]
    return [path.relative_to(ROOT).as_posix() for path in paths if path.is_file()] + [CREDITS]


def menu(readme):
    """A section for each table whose first column links to pages, under that column's heading."""
    sections = [{"Home": "README.md"}]
    for table in re.findall(r"(?:^\|.*\n)+", readme, re.MULTILINE):
        heading, *cells = (row.split("|")[1].strip() for row in table.splitlines())
        links = re.findall(r"\[([^]]+)\]\(([^):#]+\.md)\)", " ".join(cells))
        if links:
            sections.append({heading: [{t[0].upper() + t[1:]: page} for t, page in links]})
    return sections


def stage(folder):
    """Keep the repository's layout, so that a link leads to the same page there and on the site."""
    shutil.rmtree(folder / "pages", ignore_errors=True)
    for path in published_files():
        (folder / "pages" / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(ROOT / path, folder / "pages" / path)
    sections = menu((ROOT / "README.md").read_text(encoding="utf-8"))
    nav = json.dumps(sections, separators=(", ", " = "))  # as TOML writes tables
    settings = Path(__file__).with_name("zensical.toml").read_text(encoding="utf-8")
    settings = settings.replace("nav = []", f"nav = {nav}")
    (folder / "zensical.toml").write_text(settings, encoding="utf-8")


if __name__ == "__main__":
    stage(ROOT / "build")
