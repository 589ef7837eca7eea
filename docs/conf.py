"""Sphinx's settings. The pages are plain Markdown, and each `python` and `bash` block in them is run."""

import os
import sys
from pathlib import Path

import splitspcp

sys.path.insert(0, str(Path(__file__).parent / "_sphinx"))
# The examples call spcp and mpirun, which lie beside this Python.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
os.environ["SPLITSPCP_KERNELS"] = "never"  # the examples are small, so compiling would take longer than they do

project, release = "splitspcp", splitspcp.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx_copybutton",
    "sphinxarg.ext",
]
exclude_patterns = ["_sphinx"]
templates_path = ["_sphinx/templates"]
default_role = "code"

myst_heading_anchors = 3
nb_custom_formats = {".md": ["markdown_pages.as_notebook", {}]}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 300
nb_merge_streams = True

autodoc_typehints = "none"
numpydoc_show_class_members = False
# Every parameter is described, in the signature's order, under a known heading.
numpydoc_validation_checks = {"GL06", "GL07", "GL08", "PR01", "PR02", "PR03"}
numpydoc_validation_exclude = {  # users construct none of these
    r"\.(Applied|Certificate|Cleaned\w+|Comparison|Fit|Handle|Model|Result|Study|\w+Plots)$"
}
doctest_global_setup = """
import contextlib, tempfile
scratch = contextlib.ExitStack()
scratch.enter_context(contextlib.chdir(scratch.enter_context(tempfile.TemporaryDirectory())))
"""
doctest_global_cleanup = "scratch.close()"

html_theme = "pydata_sphinx_theme"
html_title = f"splitspcp {release}"
html_show_copyright = html_show_sourcelink = False
html_static_path = ["_sphinx/style.css"]
html_css_files = ["style.css"]
html_sidebars = {page: [] for page in ("tutorial", "performance", "development")}
html_theme_options = {"header_links_before_dropdown": 6, "navigation_with_keys": False}
