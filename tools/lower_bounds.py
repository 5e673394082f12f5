"""Print every dependency pinned to its declared lower bound."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
        "project"
    ]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    print(*sorted({requirement.replace(">=", "==") for group in groups for requirement in group}))
