"""`spcp compare`."""

import hashlib
import json
from argparse import Namespace
from contextlib import suppress
from functools import partial
from typing import Any

from ..apps.comparison.compare import TIME_LIMIT, Comparison, hold_contest
from ..apps.synthetic import Synthetic
from ..data.forms import Form
from ..data.input import Held
from ..runtimes.agreement import edition
from ..runtimes.job import describe
from ..runtimes.local import communicator
from .context import is_first, options, report, runtime, together
from .inputs import companion, placed, read_input, read_line, what_was_read

_INCIDENTAL = ("comm", "output", "force", "quiet", "json", "debug", "scheduler", "scheduler_file")


def _held(truth: Synthetic, **_: object) -> Held:
    return Held(truth, Form(truth.shape, name="a generated matrix"))


def _synthetic(text: str, seed: int) -> Synthetic:
    sizes = [int(part) if part.strip().isdigit() else 0 for part in text.split(",")]
    if len(sizes) != 3 or not 0 < sizes[2] <= min(sizes[:2]):
        raise ValueError(f"--synthetic takes M,N,RANK with RANK at most M and N, such as 20000,200,5; not {text!r}")
    return Synthetic(range(sizes[0]), sizes[1], sizes[2], seed)


def _request(args: Namespace) -> str:
    """Names the command by all that bears on its numbers."""
    flags = {name: value for name, value in vars(args).items() if name not in _INCIDENTAL}
    flags |= {name: edition(flags[name]) for name in ("input", "truth")}
    return hashlib.sha1(repr(sorted(flags.items())).encode()).hexdigest()[:12]


def _unfinished(args: Namespace, request: str) -> dict[str, Any] | None:
    """What the same command left in the output before it was ended."""
    with suppress(OSError, ValueError, AttributeError):
        facts = json.loads((args.output / "compare.json").read_text())
        if facts.get("request") == request and facts.get("finished") is False and not args.force:
            return facts
    return None


def compare(args: Namespace) -> None:
    if (args.input is None) == (args.synthetic is None):
        raise ValueError("give either INPUT or --synthetic M,N,RANK")
    if args.truth and args.synthetic:
        raise ValueError("--truth goes with INPUT; a generated matrix brings its own")
    with communicator(args.comm) as ranks:
        request = ranks.broadcast(ranks.together(lambda: _request(args) if is_first(args) else ""))
        earlier = ranks.decide(partial(_unfinished, args, request))
    args.force = args.force or earlier is not None
    job = describe(**{"time_limit": TIME_LIMIT, **options(args)})
    planted = None if args.input else _synthetic(args.synthetic, args.seed or 0)

    def keep(facts: dict[str, Any]) -> None:
        if is_first(args):
            Comparison({**facts, "request": request}).save(args.output, force=args.force)
        args.force = True  # what stands there now is ours

    with runtime(args) as where:
        client = where["client"]
        held = placed(args, client, partial(_held, planted)) if planted else read_input(args, client, False)
        truth = placed(args, client, companion(args.truth, held)) if args.truth else planted
        outcome = hold_contest(held, job, args.solvers, not args.quiet, where["comm"], client, truth, earlier, keep)
    facts = outcome.to_dict()
    facts |= {"request": request, "read": what_was_read(held, facts["observed"])}
    together(args, partial(keep, facts))
    report(args, facts, [f"read {read_line(facts['read'])}", str(outcome), f"report: {args.output / 'report.html'}"])
