"""MkDocs hooks that build the site from the pages where they lie, and its menu from the README."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PUBLISHED = "*.md LICENSE CITATION.cff docs/* vignettes/* vignettes/figures/*"
# Linked from the README's text, and so not in the menu.
CREDITS = "lexis/datasets/data/README.md"
# Who searches for a term, or for a command of another tool, wants these first.
FOUND_FIRST = ("docs/glossary.md", "docs/from-other-tools.md")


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


def on_config(config):
    config.nav = menu((ROOT / "README.md").read_text(encoding="utf-8"))


def on_files(files, config):
    """Keep the repository's layout, so that a link leads to the same page there and here."""
    from mkdocs.structure.files import File, InclusionLevel

    for file in list(files):
        if file.src_dir == config.docs_dir:
            files.remove(file)
    for path in published_files():
        level = InclusionLevel.NOT_IN_NAV if path == CREDITS else InclusionLevel.INCLUDED
        files.append(
            File(path, str(ROOT), config.site_dir, config.use_directory_urls, inclusion=level)
        )
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri in FOUND_FIRST:
        page.meta["search"] = {"boost": 4}
    return markdown
