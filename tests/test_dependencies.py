import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_every_dependency_has_a_lower_bound():
    required = [Requirement(line) for lines in (PROJECT["dependencies"], *EXTRAS.values()) for line in lines]
    bounded = {each.name for each in required if any(rule.operator == ">=" for rule in each.specifier)}
    assert {each.name for each in required} - bounded == {"spacemap"}


def test_whatever_is_imported_is_declared():
    modules = set()
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules.update(alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module.split(".")[0])
    lines = [
        *PROJECT["dependencies"],
        *(line for name in ("dask", "explore", "mudata", "zstd") for line in EXTRAS[name]),
    ]
    declared = {canonicalize_name(Requirement(line).name) for line in lines}
    providers = packages_distributions()
    for module in modules - {"spacemap", *sys.stdlib_module_names}:
        assert declared & {canonicalize_name(name) for name in providers.get(module, [module])}, module
