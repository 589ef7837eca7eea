"""`spcp export`."""

import gc
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from ..api.answers.applied import Applied
from ..api.answers.base import IN_UNITS, checked_gap, contents_of
from ..api.answers.fit import Fit
from ..api.answers.fit_contents import PREDICTIONS
from ..api.answers.model import Model
from ..api.result import Result, contents_of_result, matrix_of
from ..api.stored import load_in_place, load_with_store
from ..data.arrays import as_block
from ..data.forms import Form
from ..data.places import input_of
from ..data.unwrapping import origins_of
from ..formats.matrix import Input, open_input
from ..formats.output import check_origins
from ..formats.writers import SHARED, write_part
from ..formats.writers.export import Exported
from ..kernels.rows import Rows
from ..refit.linear import PARTS
from ..runtimes.decoding import decoded_once
from ..runtimes.job import share_of
from ..runtimes.layout import host_values
from ..runtimes.sharing import Deal, Share, shared_out
from .answers import describe
from .context import check_agreement, cluster_config, places_in, report, runtime
from .inputs import companion, observed, read_line

OF_A_RESULT = ("low_rank", "sparse", "residual")
_OF_THE_PART = "part", "level", "max_gap", "outliers", "variable", "data", "threads"  # the flags that each share needs
SAME_DATA = 1e-6  # relative: how far X − L − S may exceed λ_S by rounding, if X is the one that was solved


def _unchanged(form: Form, role: str, advice: str = "") -> Input | None:
    """The file or the files that had this role, if the store knows of any."""
    origins = [origin for origin in form.origins if origin.role == role]
    origins = origins if role == "X" and (form.reading or {}).get("joined") else origins[:1]
    for origin in origins:
        if origins_of(origin.path, role=role) != (origin,):
            raise ValueError(f"the residual needs the {role} in {origin.path}, which has moved or changed{advice}")
    return input_of([origin.path for origin in origins]) if origins else None


def _residual(args: Namespace, result: Result) -> Callable[[slice], np.ndarray]:
    """A result stores no X, so its file is read again as it was then."""
    form, facts, *_ = contents_of_result(result)
    scattered, advice = bool(facts.get("scattered")), "; name its file with --data"
    path = args.data or (form.reading and _unchanged(form, "X", advice))
    if not path:
        raise ValueError(f"{args.input} holds no copy of X and does not say where it is{advice}")
    reading = {"axis": form.axis, **(form.reading or {}), "unstored": "missing" if scattered else "zero"}
    reading.pop("joined", None)
    held, mask_file = open_input(path, **reading), _unchanged(form, "mask")
    if tuple(held.matrix.shape) != result.shape or facts["measurements"]:
        raise ValueError(f"{path} is not the X of {args.input}: it is {held.matrix.shape}, and L is {result.shape}")
    mask = observed(companion(mask_file, held)().matrix) if mask_file else None
    rows, threshold = (
        Rows([as_block(decoded_once(held.matrix), mask, keep_sparse=scattered)]),
        facts.get("threshold"),
    )

    def read(span: slice) -> np.ndarray:
        x, low = host_values(rows, span), matrix_of(result, "low_rank", span)
        if threshold and result.penalty == "L1()" and not scattered:  # S is the residual beyond that threshold
            excess = np.abs(x - low - matrix_of(result, "sparse", span)) - threshold
            if (excess > SAME_DATA * (threshold + np.abs(low))).any():
                raise ValueError(f"{path} is not the X of {args.input}: their values differ")
        return x - low

    return read


def _part(args: Namespace, answer: Fit | Result | Applied) -> Exported:
    contents: Any = contents_of_result(answer) if isinstance(answer, Result) else contents_of(cast(Fit, answer))
    name, form = args.part.replace("-", "_"), contents.form
    parts = (
        OF_A_RESULT if isinstance(answer, Result) else (*PARTS, *PREDICTIONS, *["blame"] * isinstance(answer, Applied))
    )
    if name not in parts:
        raise ValueError(f"{args.input} has no part {args.part!r}; choose from {', '.join(parts)}")

    if args.level is not None and name not in ("below", "above"):
        raise ValueError("--level goes with --part below or above")
    if (args.max_gap is not None or args.outliers) and name != "filled":
        raise ValueError("--max-gap and --outliers go with --part filled")

    def read(rows: slice) -> Any:
        if not isinstance(answer, Result) and name == "filled":
            return contents.filled(args.outliers, checked_gap(args.max_gap), rows)
        if not isinstance(answer, Result) and args.level is not None:
            return contents.interval(share_of("level", args.level), rows)[..., int(name == "above")]
        values = matrix_of(answer, name, rows) if isinstance(answer, Result) else answer.matrix(name, rows)
        return values[:, None] if values.ndim == 1 else values

    if name == "sparse" and (count := contents.facts.get("measurements")):
        form = Form((count, 1))
    reader = _residual(args, answer) if name == "residual" and isinstance(answer, Result) else read
    kind = contents.facts.get("read", {}).get("type", "float64")
    single = np.can_cast(kind, np.complex64)
    part = Exported(name, reader, form, name in IN_UNITS, single)
    if args.variable is None or args.variable == form.name:
        return part
    if args.variable not in part.members():
        raise ValueError(f"{args.input} has no variable {args.variable!r}; it has: {form.name or 'none by name'}")
    return part.members()[args.variable]


def _write_share(args: Namespace, edition: str, learnt: Any, write: Callable[[Exported], None], share: Share) -> None:
    """On a rank or a worker, which reads just its own rows from the store."""
    answer, store = load_in_place(args.input)
    if store.attributes["id"] != edition:
        raise OSError(f"{args.input} was replaced while it was being exported")
    if isinstance(answer, Fit):
        contents_of(answer).take_over(learnt, args.threads or 1)
    write(_part(args, cast(Fit, answer))._replace(share=share, small_blocks=True))
    del answer, store
    gc.collect()  # a small worker would pause under the chunks that the answer has kept


def export(args: Namespace) -> None:
    """A format that only one process can write is left to the first."""
    check_agreement(args)
    if args.output.suffix.lower() not in SHARED or not (args.comm is not None or cluster_config(args)):
        report(args, *shared_out(lambda _: _export(args, None), args.comm, None))
        return
    with runtime(args) as where:
        report(args, *shared_out(partial(_export, args), **where))


def _export(args: Namespace, deal: Deal | None) -> tuple[dict[str, Any], list[str]]:
    answer, store = load_in_place(args.input) if deal else load_with_store(args.input)
    if isinstance(answer, Model):
        raise ValueError(f"{args.input} holds the model alone, and no samples; export from the output of `spcp apply`")
    form = contents_of_result(answer).form if isinstance(answer, Result) else contents_of(cast(Fit, answer)).form
    sources = [
        args.input,
        *(places_in(args.data) if args.data else ()),
        *check_origins(args.output, form.origins),
    ]
    part = _part(args, answer)._replace(small_blocks=bool(deal))

    def spread(write: Callable[[Exported], None]) -> None:
        flags = Namespace(**{name: getattr(args, name) for name in _OF_THE_PART}, input=store.path)
        flags.data = flags.data and flags.data.resolve()
        learnt = contents_of(answer).learnt if isinstance(answer, Fit) else None
        cast(Deal, deal)(partial(_write_share, flags, store.attributes["id"], learnt, write))

    kind = write_part(args.output, args.force, sources, part, spread if deal else None)
    facts = {"part": part.name, "shape": list(part.form.shape), "type": kind.name, "file": str(args.output)}
    named = {f"{part.name} of {name}": each for name, each in part.members().items()} or {part.name: part}
    written = "; ".join(
        read_line({**facts, "variable": name, "shape": each.form.shape}) for name, each in named.items()
    )
    return facts, [*describe(answer)[:2], f"wrote {written} to {args.output}"]
