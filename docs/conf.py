"""Sphinx's settings for the site, which ``make docs`` builds."""

import sys
from pathlib import Path

import basin

sys.path.insert(0, str(Path(__file__).parents[1] / "tools"))

project = html_title = "basin"
release = basin.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_basin"]
nitpicky = True
smartquotes_action = "D"  # dashes only
myst_heading_anchors = 3

# The docstrings say what each argument may be, more plainly than its annotation does.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["style"]
html_css_files = ["basin.css"]
html_copy_source = html_show_copyright = html_domain_indices = False
