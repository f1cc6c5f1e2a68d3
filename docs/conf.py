"""The manual as a site: `make docs`. The pages are plain Markdown, and the README is the first."""

import re
from pathlib import Path

import mixem

project, release = "mixem", mixem.__version__
copyright = "the mixem developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "mixem"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns fit
myst_heading_anchors = 3
templates_path = exclude_patterns = ["_templates"]
autodoc_typehints = "none"  # the docstrings say it in words
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
default_role, smartquotes = "literal", False  # docstrings quote code in both ways

# Files that readers expect at the top of the repository, and their pages in the site.
_AT_THE_TOP = {"index": "README.md", "contributing": "CONTRIBUTING.md"}


def _with_top_files(app, name, source):
    if name in _AT_THE_TOP:
        text = (Path(app.srcdir).parent / _AT_THE_TOP[name]).read_text("utf-8")
        text = re.sub(r"\]\((docs/)?", lambda link: "](" if link[1] else "](../", text)
        source[0] = text + re.sub(r"\A.*\n", "", source[0])
    for page, file in _AT_THE_TOP.items():
        source[0] = source[0].replace(f"](../{file}", f"]({page}.md")


def _plain_references(app, what, name, item, options, lines):
    """Many docstrings cite the same paper, and Sphinx wants each label once."""
    lines[:] = [re.sub(r"^\.\. \[\w+\] ", "*  ", line) for line in lines]


def _is_foreign(app, what, name, item, skip, options):
    """scikit-learn adds methods to its subclasses, whose docstrings link to its own site."""
    return skip or name.endswith("_request")


def setup(app):
    app.connect("autodoc-process-docstring", _plain_references)
    app.connect("autodoc-skip-member", _is_foreign)
    app.connect("source-read", _with_top_files)
