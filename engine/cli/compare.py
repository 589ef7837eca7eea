"""`spcp compare`."""

from argparse import Namespace
from functools import partial

from ..apps.comparison.compare import TIME_LIMIT, race
from ..apps.synthetic import Synthetic
from ..data.door import Held
from ..data.forms import Form
from ..runtimes.job import describe
from .context import is_first, options, report, runtime, together
from .inputs import placed, read_input, read_line, what_was_read


def _held(truth: Synthetic, **_: object) -> Held:
    return Held(truth, Form(truth.shape, name="a generated matrix"))


def _synthetic(text: str, seed: int) -> Synthetic:
    sizes = [int(part) if part.strip().isdigit() else 0 for part in text.split(",")]
    if len(sizes) != 3 or not 0 < sizes[2] <= min(sizes[:2]):
        raise ValueError(f"--synthetic takes M,N,RANK with RANK at most M and N, such as 20000,200,5; not {text!r}")
    return Synthetic(range(sizes[0]), sizes[1], sizes[2], seed)


def compare(args: Namespace) -> None:
    if (args.input is None) == (args.synthetic is None):
        raise ValueError("give either INPUT or --synthetic M,N,RANK")
    job = describe(**{"time_limit": TIME_LIMIT, **options(args)})
    truth = None if args.input else _synthetic(args.synthetic, args.seed or 0)
    with runtime(args) as where:
        held = (
            placed(args, where["client"], partial(_held, truth)) if truth else read_input(args, where["client"], False)
        )
        outcome = race(held, job, args.solvers, not args.quiet, where["comm"], where["client"], truth)
    facts = outcome.to_dict()
    facts["read"] = what_was_read(held, facts["observed"])
    together(args, lambda: outcome.save(args.output, force=args.force) if is_first(args) else None)
    report(args, facts, [f"read {read_line(facts['read'])}", str(outcome), f"report: {args.output / 'report.html'}"])
