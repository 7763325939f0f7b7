"""Sphinx settings for the manual. It builds, and is read, without a network."""

import logging
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent

project = "qiskit-lowdeg"
release = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build", "jupyter_execute"]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
# The tutorials show their stored outputs. The tests run them.
nb_execution_mode = "off"
nb_merge_streams = True

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
copybutton_exclude = ".linenos, .gp, .go"

# The theme's colour schemes switch on every library's log as they are imported.
logging.getLogger("qiskit").setLevel(logging.WARNING)


def copy_notebooks(app):
    """Put the notebooks in docs/tutorials, because Sphinx reads only below docs."""
    folder = Path(app.srcdir) / "tutorials"
    folder.mkdir(exist_ok=True)
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        text, copy = (
            notebook.read_text("utf-8").replace("](../docs/", "](../"),
            folder / notebook.name,
        )
        if not copy.exists() or copy.read_text("utf-8") != text:
            copy.write_text(text, "utf-8")


def link_to_tutorials(app, name, source):
    """Point a page's links to notebooks, which work in the repository, at those copies."""
    source[0] = source[0].replace("](../notebooks/", "](tutorials/")


def escape_kets(app, what, name, value, options, lines):
    """Keep reStructuredText from reading the bar of |1⟩ as markup."""
    lines[:] = [re.sub(r"(?<![\\`])\|(?=\S{1,4}⟩)", r"\\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", escape_kets)
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", link_to_tutorials)
