"""`spcp export`."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..api.fitted import IN_UNITS, Fit
from ..api.result import Result
from ..api.stored import load
from ..data.arrays import as_block
from ..data.door import origins_of
from ..data.forms import Form
from ..formats.export import Exported
from ..formats.matrix import open_beside, open_input
from ..formats.output import check_origins, staged_file
from ..formats.writers import stored_type, writer
from ..kernels.rows import Rows
from ..refit.parts import PARTS
from ..runtimes.layout import host_values
from .answers import describe
from .context import report
from .inputs import read_line

OF_A_RESULT = ("low_rank", "sparse", "residual")
SAME_DATA = 1e-6  # relative: how far X − L − S may exceed λ_S by rounding, if X is the one that was solved


def _data_file(args: Namespace, form: Form) -> Path:
    if args.data:
        return args.data
    if not form.origins or form.reading is None:
        raise ValueError(f"{args.input} holds no copy of X and does not say where it is; name its file with --data")
    origin = form.origins[0]
    if origins_of(origin.path) != (origin,):
        raise ValueError(f"the residual needs X, and {origin.path} has moved or changed; name its file with --data")
    return Path(origin.path)


def _residual(args: Namespace, result: Result) -> Callable[[slice], np.ndarray]:
    """A result stores no X, so its file is read again as it was then."""
    form, path = result._form, _data_file(args, result._form)
    reading = {"axis": form.axis, **(form.reading or {})}
    masked = reading.pop("masked", False)
    scattered = bool(result._facts.get("scattered"))
    held = open_input(path, **{**reading, "unstored": "missing" if scattered else "zero"})
    if tuple(held.matrix.shape) != result.shape or result._facts["measurements"]:
        raise ValueError(f"{path} is not the X of {args.input}: it is {held.matrix.shape}, and L is {result.shape}")
    mask = open_beside(Path(form.origins[-1].path), held.form).matrix if masked else None
    rows, threshold = Rows([as_block(held.matrix, mask, keep_sparse=scattered)]), result._facts.get("threshold")

    def read(span: slice) -> np.ndarray:
        x, low = host_values(rows, span), result._matrix("low_rank", span)
        if threshold and result.penalty == "L1()" and not scattered:  # S is the residual beyond that threshold
            excess = np.abs(x - low - result._matrix("sparse", span)) - threshold
            if (excess > SAME_DATA * (threshold + np.abs(low))).any():
                raise ValueError(f"{path} is not the X of {args.input}: their values differ")
        return x - low

    return read


def _part(args: Namespace, answer: Fit | Result) -> Exported:
    name, form = args.part.replace("-", "_"), answer._form
    parts = PARTS if isinstance(answer, Fit) else OF_A_RESULT
    if name not in parts:
        raise ValueError(f"{args.input} has no part {args.part!r}; choose from {', '.join(parts)}")

    def read(rows: slice) -> Any:
        values = answer._matrix(name, rows)
        return values[:, None] if values.ndim == 1 else values

    if name == "sparse" and (count := answer._facts.get("measurements")):
        form = Form((count, 1))
    reader = _residual(args, answer) if name == "residual" and isinstance(answer, Result) else read
    kind = answer._facts.get("read", {}).get("type", "float64")
    single = np.can_cast(kind, np.complex64)
    part = Exported(name, reader, form.resolved(), getattr(form, "shown", form), name in IN_UNITS, single)
    if args.variable is None or args.variable == form.name:
        return part
    if args.variable not in part.members():
        raise ValueError(f"{args.input} has no variable {args.variable!r}; it has: {form.name or 'none by name'}")
    member = part.members()[args.variable]
    member.form.context = part.form.context  # type: ignore[attr-defined]
    return member


def export(args: Namespace) -> None:
    answer = load(args.input)
    sources = [args.input, *filter(None, [args.data]), *check_origins(args.output, answer._form.origins)]
    part = _part(args, answer)
    write = writer(args.output, part)
    with staged_file(args.output, args.force, sources) as path:
        write(path, part)
    kind = stored_type(write, part)
    facts = {"part": part.name, "shape": list(part.form.shape), "type": kind.name, "file": str(args.output)}
    written = read_line({**facts, "variable": part.name})
    report(args, facts, [*describe(answer)[:2], f"wrote {written} to {args.output}"])
