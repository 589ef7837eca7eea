"""`python -m splitspcp.cli` is `spcp`, for a script that knows its Python but not its PATH."""

import sys

from . import program

sys.exit(program())
