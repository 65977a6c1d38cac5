"""The manual: `sphinx-build -W docs build/manual`. Neither building nor reading needs a network."""

import sys
from pathlib import Path

DOCS = Path(__file__).parent
sys.path[:0] = [str(DOCS), str(DOCS.parent)]

import rp_torch  # noqa: E402

project, author = "rp-torch", "The rp-torch developers"
release = rp_torch.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "extensions.docstrings",
    "extensions.equations",
    "extensions.notebooks",
    "extensions.reference",
]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 4
nb_execution_mode = "off"  # `pytest --nbmake notebooks` runs them

default_role = "literal"  # `name` is code, as in Markdown
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autosummary_generate = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"rp-torch {release}"
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_search_summary = False  # excerpts need a web server
html_copy_source = html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"
