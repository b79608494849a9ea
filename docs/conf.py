"""Sphinx's settings. Build the site with: sphinx-build -W docs build/site."""

import ssinference

project = "ssinference"
release = ssinference.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # so that formulas render with no network
]
templates_path = ["_templates"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"ssinference {release}"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_copyright = False

# Users get these from `from_formula` or `fit`, and never call their constructors.
BUILT_FOR_THE_USER = ("SSATE", "SSIV", "SSQuantile", "SSResults")


def hide_private_constructors(app, what, name, *details):
    return ("", None) if what == "class" and name.endswith(BUILT_FOR_THE_USER) else None


def setup(app):
    app.connect("autodoc-process-signature", hide_private_constructors, priority=400)
