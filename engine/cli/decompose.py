"""`spcp fit`, `spcp decompose` and `spcp demo`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..api import convex
from ..api import fit as fitting
from ..api.stored import load
from ..data.door import Held
from ..penalties.norms import Groups
from .answers import describe
from .context import options, report, runtime, together
from .inputs import companion, placed, read_input, what_was_read


def _note_input(answer: Any, held: Held) -> None:
    answer._facts["read"] = what_was_read(held, answer._facts["observed"])


def fit(args: Namespace) -> int:
    from ..report.fit import fit_page

    def write_page(folder: Path) -> None:
        saved: Any = load(folder)
        (folder / "report.html").write_text(fit_page(args.input.name, saved), encoding="utf-8")

    given = options(args)
    with runtime(args) as where:
        held = read_input(args, where["client"])
        given["sigma"] = args.sigma and placed(args, where["client"], companion(args.sigma, held))
        answer = fitting.fit(held, progress=not args.quiet, **given, **where)
        _note_input(answer, held)
        answer._save(args.output, args.force, write_page)
    report(args, answer.summary(), [*describe(answer), f"  report       {args.output / 'report.html'}"])
    return 130 if answer.status == "interrupted" else 0


def decompose(args: Namespace) -> int:
    given = options(args)
    with runtime(args) as where:
        held = read_input(args, where["client"])
        if args.groups:
            given["penalty"] = Groups(together(args, lambda: np.asarray(companion(args.groups, held)().matrix)))
        if args.warm_start:
            warm = given["warm_start"] = together(args, lambda: load(args.warm_start))
            warm.U = warm.U[getattr(args, "rows", slice(None))]
        result = convex.decompose(held, progress=not args.quiet, **given, **where)
        _note_input(result, held)
        result.save(args.output, force=args.force)
    report(args, result.summary(), [*describe(result), f"  saved to     {args.output}"])
    return 130 if result.status == "interrupted" else 0


def demo(args: Namespace) -> None:
    from ..apps.video.scene import scene
    from ..formats.output import staged
    from ..report.fit import fit_page
    from ..report.pictures import triptych

    if args.comm is not None:
        raise ValueError("the demo runs in one process; start it without mpirun")
    with staged(args.output, args.force) as folder:
        frames = scene().frames
        X, shown = frames.reshape(len(frames), -1).T, len(frames) // 3
        fitted, result = fitting.fit(X, progress=not args.quiet), convex.decompose(X, progress=not args.quiet)
        fitted.save(folder / "fit")
        result.save(folder / "result")
        (folder / "report.html").write_text(fit_page("a generated scene", fitted), encoding="utf-8")
        L, S = (
            np.array([getattr(a, part)()[:, shown].reshape(frames.shape[1:]) for a in (fitted, result)])
            for part in ("low_rank", "sparse")
        )
        triptych([frames[[shown, shown]], L, 128 + S], rows=("fit", "decompose")).save(folder / "demo.png")
    lines = ["fit, the best estimate:", *describe(fitted), "decompose, the proved optimum:", *describe(result)]
    report(
        args,
        {**result.summary(), "fit": fitted.summary()},
        [*lines, f"see {args.output / 'demo.png'} and {args.output / 'report.html'}"],
    )
