"""`spcp fit`, `spcp decompose` and `spcp demo`."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..api import convex
from ..api import fit as fitting
from ..api.answers.base import contents_of
from ..api.result import contents_of_result
from ..api.stored import load
from ..apps.sensors import sensor_logs
from ..data.input import Held
from ..formats.stores.attributes import FIT, RESULT
from ..formats.stores.store import Store
from ..penalties.norms import Groups
from ..report.saving import MOST_EVENTS, save_with_report
from ..runtimes.local import communicator
from .answers import describe
from .context import is_first, options, remark, report, runtime, together
from .inputs import companion, placed, read_input, what_was_read
from .logs import as_logged
from .resuming import command_hash, is_own_unfinished


def _note_input(facts: dict[str, Any], held: Held) -> None:
    facts["read"] = what_was_read(held, facts["observed"])


def _hand_over(args: Namespace) -> int:
    from .jobs import hand_over

    hand_over(args)
    return 0


def fit(args: Namespace) -> int:
    given = options(args)
    if args.detach and (args.every or args.layout == "series"):
        raise ValueError("--every and --layout series do not go with --detach")
    if args.detach:
        return _hand_over(args)
    with runtime(args) as where:
        held = as_logged(args, read_input(args, where["client"]))
        given["sigma"] = args.sigma and placed(args, where["client"], companion(args.sigma, held))
        answer = fitting.fit(
            held, kinds=args.kinds, bounds=args.bounds, layout=args.layout, progress=not args.quiet, **given, **where
        )
        _note_input(contents_of(answer).facts, held)
        events = None
        if args.data:
            events = save_with_report(answer, args.output, args.force, args.input.name, args.events)
        else:
            answer.save(args.output, force=args.force, data=False)
    facts, lines = answer.summary(), describe(answer)
    if events is not None:
        order = answer.order()
        facts |= {"order": order, "events": events}
        lines.append(f"  order        {'; '.join(order or ['none'])}")
        listed = f"the worst {MOST_EVENTS} of them " if events > MOST_EVENTS else ""
        lines.append(f"  events       {events}, {listed}in {args.output / 'events.csv'}")
    report(
        args,
        facts,
        [*lines, f"  report       {args.output / 'report.html'}" if args.data else f"  saved to     {args.output}"],
    )
    return 130 if answer.status == "interrupted" else 0


def decompose_options(args: Namespace) -> dict[str, Any]:
    """The same command goes on over its own unfinished output: from its checkpoint, or else from that output."""
    with communicator(args.comm) as ranks:
        # The leader of a detached job has it from the command as it was typed.
        args.command_hash = getattr(args, "command_hash", None) or ranks.decide(partial(command_hash, args))
        goes_on = not args.force and ranks.decide(partial(is_own_unfinished, args))
    if goes_on:
        args.force = True
        if is_first(args):
            remark(args, f"going on over the unfinished {args.output}")
        args.warm_start = args.warm_start if args.checkpoint else args.output
    return options(args)


def decompose(args: Namespace) -> int:
    given = decompose_options(args)
    if args.detach:
        return _hand_over(args)
    with runtime(args) as where:
        held = read_input(args, where["client"])
        if args.groups:
            given["penalty"] = Groups(together(args, lambda: np.asarray(companion(args.groups, held)().matrix)))
        if args.warm_start:
            if Store(args.warm_start).kind not in (FIT, RESULT):
                raise ValueError(f"{args.warm_start} holds no factors to start from")
            given["warm_start"] = load(args.warm_start, comm=args.comm, chunks=where["client"] and "auto")
        result = convex.decompose(held, progress=not args.quiet, **given, **where)
        _note_input(contents_of_result(result).facts, held)
        contents_of_result(result).facts["command_hash"] = args.command_hash
        result.save(args.output, force=args.force)
    report(args, result.summary(), [*describe(result), f"  saved to     {args.output}"])
    return 130 if result.status == "interrupted" else 0


def _monitoring_demo(folder: Path) -> str:
    """From a history file to alarms, with the files that the commands would take and give."""
    from ..api.answers.applied import FALSE_ALARMS
    from .monitoring import save_with_files

    history, today = sensor_logs()
    history.to_csv(folder / "history.csv")
    today.to_csv(folder / "today.csv")
    fitted = fitting.fit(history)
    fitted.save(folder / "model", data=False)
    return str(save_with_files(fitted.apply(today), folder / "today", False, "today.csv", FALSE_ALARMS)["verdict"])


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
        alarms = _monitoring_demo(folder)
        triptych([frames[[shown, shown]], L, 128 + S], rows=("fit", "decompose")).save(folder / "demo.png")
    lines = ["fit, the best estimate:", *describe(fitted), "decompose, the proved optimum:", *describe(result)]
    lines += [
        "apply, on generated sensors with a drift and a stuck one:",
        alarms,
        f"see {args.output / 'today' / 'report.html'}",
    ]
    report(
        args,
        {**result.summary(), "fit": fitted.summary()},
        [*lines, f"see {args.output / 'demo.png'} and {args.output / 'report.html'}"],
    )
