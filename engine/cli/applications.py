"""`spcp video`, `spcp fmri` and `spcp table`."""

import re
from argparse import Namespace
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

from ..apps.running import Solve, lead
from ..formats.output import staged
from ..runtimes.job import positive
from .context import options, report, runtime, table_options, tell


def _run(args: Namespace, given: dict[str, Any], application: Callable[[Path, Solve], Any]) -> Any:
    """The application's facts, or None on the MPI ranks that only help."""

    def into_output(solve: Solve) -> Any:
        with staged(args.output, args.force) as folder:
            return application(folder, solve)

    with runtime(args) as where:
        return lead(into_output, **where, **given)


def _size(flag: str, text: str | None) -> tuple[int, int] | None:
    match = re.fullmatch(r"([1-9]\d*)[xX×]([1-9]\d*)", text or "")
    if text is not None and not match:
        raise ValueError(f"{flag} takes WIDTHxHEIGHT, such as 320x240; not {text!r}")
    return (int(match[1]), int(match[2])) if match else None


def video(args: Namespace) -> int:
    from rich.console import Console
    from rich.progress import Progress

    from ..apps.video.clip import separate_clip
    from ..formats.frames import open_clip

    size, frame_size = _size("--resize", args.resize), _size("--frame-size", args.frame_size)
    hold, threshold = positive("--hold", args.hold), args.threshold and positive("--threshold", args.threshold)

    def application(folder: Path, solve: Solve) -> Any:
        clip, console = open_clip(args.input, args.variable, frame_size), Console(stderr=True)
        if args.fps is not None:
            clip.rate = Fraction(positive("--fps", args.fps)).limit_denominator(1001)
        with Progress(console=console, transient=True, disable=args.quiet or not console.is_terminal) as bar:
            task = bar.add_task("frames", total=clip.count)
            choices = size, args.grey, args.masks, hold, threshold
            return separate_clip(clip, args.input.name, folder, solve, *choices, lambda n: bar.advance(task, n))

    facts = _run(args, {"tol": 1e-3, **options(args)}, application)
    if facts:
        line = "{frames} frames of {width}×{height} in {seconds:.1f} s: {fps:.1f} frames per second".format(**facts)
        report(args, facts, [line + " (interrupted)" * facts["interrupted"], f"report: {args.output / 'report.html'}"])
    return 130 if facts and facts["interrupted"] else 0


def fmri(args: Namespace) -> None:
    from ..apps.fmri import clean_series

    given = {"progress": not args.quiet, **options(args)}
    raw = "lam_l" in given or "lam_s" in given
    facts = _run(
        args, given, lambda folder, solve: clean_series(args.input, folder, solve, args.mask, args.labels, raw)
    )
    if facts:
        line = "{voxels} voxels in {volumes} volumes; rank {rank}; the most outliers are in volume {worst_volume}"
        report(args, facts, [facts["message"], line.format(**facts), f"report: {args.output / 'report.html'}"])


def table(args: Namespace) -> None:
    from ..apps.tables import clean_table
    from ..formats.table import read_table

    def application(folder: Path, solve: Solve) -> Any:
        found = read_table(args.input, args.variable, **table_options(args))
        tell(found)
        return clean_table(found, args.input.name, folder, solve)

    facts = _run(args, {"progress": not args.quiet, **options(args)}, application)
    if facts:
        line = "rank {rank}; {outliers} outlying cells; {filled} gaps filled".format(**facts)
        report(args, facts, [facts["message"], line, f"report: {args.output / 'report.html'}"])
