"""`spcp decompose`, `spcp info` and `spcp demo`."""

from argparse import Namespace
from functools import partial

import numpy as np

from ..api import convex
from ..api.result import Result
from ..api.stored import load
from ..formats.matrix import open_matrix
from ..penalties.norms import Groups
from .context import matrix_source, options, placed, report, runtime, together


def describe(result: Result) -> list[str]:
    lines = [
        result.message,
        f"  matrix       {result.shape[0]} × {result.shape[1]}",
        f"  rank         {result.rank}",
        f"  objective    {result.objective:.10g}",
        f"  lower bound  {result.lower_bound:.10g}",
        f"  gap          {result.gap:.2e}",
        f"  lam_l, lam_s {result.lam_l:.6g}, {result.lam_s:.6g}",
        f"  solver       {result.solver}, {result.iterations} iterations in {result.seconds:.2f} s",
    ]
    if result.resumed_from:
        lines.append(f"  resumed from iteration {result.resumed_from}")
    if result.failure_probability:
        lines.append(f"  the bound is randomised: it fails with probability {result.failure_probability:.0e} at most")
    return lines


def decompose(args: Namespace) -> int:
    given = options(args)
    if args.groups:
        labels = together(args, lambda: np.asarray(open_matrix(args.groups)))
        given["penalty"] = Groups(labels)
    with runtime(args) as where:
        X = placed(args, where["client"], matrix_source(args))
        if args.mask:
            given["mask"] = placed(args, where["client"], partial(open_matrix, args.mask.resolve()))
        if args.warm_start:
            warm = given["warm_start"] = together(args, lambda: load(args.warm_start))
            warm.U = warm.U[getattr(args, "rows", slice(None))]
        result = convex.decompose(X, progress=not args.quiet, **given, **where)
        result.save(args.output, force=args.force)
    report(args, result.summary(), [*describe(result), f"  saved to     {args.output}"])
    return 130 if result.status == "interrupted" else 0


def info(args: Namespace) -> None:
    result = load(args.input)
    report(args, result.summary(), describe(result))


def demo(args: Namespace) -> None:
    from ..apps.video.scene import scene
    from ..formats.output import staged
    from ..report.pictures import triptych

    if args.comm is not None:
        raise ValueError("the demo runs in one process; start it without mpirun")
    with staged(args.output, args.force) as folder:
        frames = scene().frames
        result = convex.decompose(frames.reshape(len(frames), -1).T, progress=not args.quiet)
        result.save(folder / "result")
        L, S = (part.T.reshape(frames.shape) for part in (result.low_rank(), result.sparse()))
        shown = [len(frames) // 3, 2 * len(frames) // 3]
        triptych([frames[shown], L[shown], 128 + S[shown]]).save(folder / "demo.png")
    report(args, result.summary(), [*describe(result), f"  picture      {args.output / 'demo.png'}"])
