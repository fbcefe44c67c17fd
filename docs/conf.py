"""Sphinx settings for the manual; `make docs` builds it."""

# Imported before Sphinx's extensions can set up logging, which PyTensor's import would then fill.
import pmjive  # noqa: F401

project = "pmjive"
author = "The pmjive developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "pmjive"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
