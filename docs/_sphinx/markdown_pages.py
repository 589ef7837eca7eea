"""A plain Markdown page as a notebook, so that it reads well in the repository and is run for the site."""

from typing import Any

import jupytext
import nbformat

HEADER = "---\njupyter:\n  kernelspec: {name: python3, language: python, display_name: Python 3}\n---\n\n"
# IPython's own %%bash goes on after a command has failed, and hands over its output in pieces that break the lines.
HIDDEN_SETUP = """
def _bash(line, cell):
    import subprocess

    done = subprocess.run(["bash", "-ec", cell], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print(done.stdout, end="")
    done.check_returncode()

get_ipython().register_magic_function(_bash, "cell", "bash")
"""


def as_notebook(text: str) -> Any:
    """`python` and `bash` blocks become cells. Any other block, such as a `console` one, is only shown."""
    notebook = jupytext.reads(HEADER + text, "md:markdown")
    notebook.cells.insert(0, nbformat.v4.new_code_cell(HIDDEN_SETUP, metadata={"tags": ["remove-cell"]}))
    return notebook
