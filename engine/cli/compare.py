"""`spcp compare`."""

from argparse import Namespace
from functools import partial

from ..apps.comparison import compare as comparison
from ..apps.synthetic import Synthetic
from .context import is_first, matrix_source, options, placed, report, runtime, together


def _synthetic(text: str, seed: int, **_: object) -> Synthetic:
    sizes = [int(part) if part.strip().isdigit() else 0 for part in text.split(",")]
    if len(sizes) != 3 or not 0 < sizes[2] <= min(sizes[:2]):
        raise ValueError(f"--synthetic takes M,N,RANK with RANK at most M and N, such as 20000,200,5; not {text!r}")
    return Synthetic(range(sizes[0]), sizes[1], sizes[2], seed)


def compare(args: Namespace) -> None:
    if (args.input is None) == (args.synthetic is None):
        raise ValueError("give either INPUT or --synthetic M,N,RANK")
    given = options(args)
    source = matrix_source(args) if args.input else partial(_synthetic, args.synthetic, args.seed or 0)
    with runtime(args) as where:
        X = placed(args, where["client"], source)
        outcome = comparison.compare(X, solvers=args.solvers, progress=not args.quiet, **given, **where)
    together(args, lambda: outcome.save(args.output, force=args.force) if is_first(args) else None)
    report(args, outcome.to_dict(), [str(outcome), f"report: {args.output / 'report.html'}"])
