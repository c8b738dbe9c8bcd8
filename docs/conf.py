"""Sphinx settings."""

import credfit

project = "credfit"
release = credfit.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme = "furo"
html_show_copyright = False
