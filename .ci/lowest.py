"""Print pip constraints that pin each dependency of the test suite to its lower bound in pyproject.toml."""

import itertools
import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in ("dask", "explore", "test")]
for requirement in itertools.chain(project["dependencies"], *extras):
    if bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
