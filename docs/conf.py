"""Sphinx settings."""

from importlib.metadata import version as installed_version

project = "spacemap"
author = "The spacemap developers"
copyright = "2026, the spacemap developers"
release = version = installed_version("spacemap")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "tables", "**/.ipynb_checkpoints"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_custom_sections = [("Returns", "notes_style")]  # prose and a list of slots, not a list of types
html_theme = "furo"
html_title = "spacemap"
