"""Sphinx's settings. build.py gathers the pages and calls Sphinx."""

import re

import sparsemarg

project = "sparsemarg"
release = sparsemarg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_heading_anchors = 3

default_role = "literal"  # docstrings put code in single backticks
autosummary_generate = False
autodoc_typehints = "none"  # the annotations name private aliases; the docstrings say it in words
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_rtype = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sparsemarg {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False

_COLON = "\N{MODIFIER LETTER COLON}"
_CLASSES = re.compile(rf"(?<!`)`({'|'.join(x for x in sparsemarg.__all__ if x[0].isupper())})`")


def _hide_colons(app, what, name, thing, options, lines):
    """Keep Napoleon from taking what precedes a colon in a property's summary for its type."""
    if lines and what in ("property", "attribute"):
        lines[0] = lines[0].replace(":", _COLON)


def _link_classes(app, what, name, thing, options, lines):
    """Make a link of each public class that a docstring names, and put the colons back."""
    lines[:] = [_CLASSES.sub(r":class:`~sparsemarg.\1`", x).replace(_COLON, ":") for x in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _hide_colons, priority=400)  # Napoleon's is 500
    app.connect("autodoc-process-docstring", _link_classes, priority=600)
