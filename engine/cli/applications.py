"""`spcp video`, `spcp fmri` and `spcp table`."""

import re
from argparse import Namespace
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

from ..apps.running import Engine, lead
from ..formats.output import staged
from ..runtimes.job import positive
from .context import options, report, runtime
from .inputs import read_line, table_options, tell


def _run(args: Namespace, given: dict[str, Any], application: Callable[[Path, Engine], Any]) -> Any:
    """The application's facts, or None on the MPI ranks that only help."""

    def into_output(engine: Engine) -> Any:
        with staged(args.output, args.force) as folder:
            return application(folder, engine)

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
    from ..formats.media.frames import open_clip

    size, frame_size = _size("--resize", args.resize), _size("--frame-size", args.frame_size)
    hold, threshold = positive("--hold", args.hold), args.threshold and positive("--threshold", args.threshold)

    def application(folder: Path, engine: Engine) -> Any:
        clip, console = open_clip(args.input, args.variable, frame_size, size, args.grey), Console(stderr=True)
        rate = None if args.fps is None else Fraction(positive("--fps", args.fps)).limit_denominator(1001)
        with Progress(console=console, transient=True, disable=args.quiet or not console.is_terminal) as bar:
            advance = partial(bar.advance, bar.add_task("frames", total=clip.count))
            return separate_clip(
                clip, args.input, folder, engine, rate, args.masks, hold, threshold, advance, args.method
            )

    facts = _run(args, options(args), application)
    if facts:
        line = "{frames} frames of {width}×{height} in {seconds:.1f} s: {fps:.1f} frames per second".format(**facts)
        _conclude(args, facts, line + " (interrupted)" * facts["interrupted"])
    return 130 if facts and facts["interrupted"] else 0


def _conclude(args: Namespace, facts: dict[str, Any], *lines: str) -> None:
    report(args, facts, [f"read {read_line(facts['read'])}", *lines, f"report: {args.output / 'report.html'}"])


def fmri(args: Namespace) -> None:
    from ..apps.fmri.files import clean_into_folder

    given = {"progress": not args.quiet, **options(args)}
    facts = _run(
        args, given, lambda folder, engine: clean_into_folder(args.input, folder, engine, args.mask, args.labels)
    )
    if facts:
        line = (
            "{voxels} voxels in {volumes} volumes; {replaced:.2%} of their values replaced; volumes to censor: "
            "{censored}"
        )
        _conclude(
            args, facts, facts["message"], line.format(**facts), "analyse `cleaned`; `low_rank` is not for statistics"
        )


def table(args: Namespace) -> None:
    from ..apps.table.cleaning import checked_wishes
    from ..apps.table.files import clean_into_folder
    from ..apps.table.review import earlier_marks, read_review, standing
    from ..formats.tables.table import read_table

    stated = {"low_gaps": args.gaps == "low", "kinds": args.kinds, "bounds": args.bounds, "every": args.every}
    wishes = checked_wishes(args.period, args.max_gap, args.replace, flags=True, **stated)

    def application(folder: Path, engine: Engine) -> Any:
        found = read_table(args.input, args.variable, keys=True, **table_options(args))
        tell(args, found)
        marks = standing(read_review(args.review, found.decimal), args.replace) if args.review else ()
        earlier = () if args.review else tuple(earlier_marks(args.output, found.decimal))
        return clean_into_folder(found, args.input.name, folder, engine, wishes._replace(marks=marks, earlier=earlier))

    facts = _run(args, {"progress": not args.quiet, **options(args)}, application)
    if facts:
        line = (
            "rank {rank}; {outliers} outlying cells, {replaced} of them replaced in `cleaned`; "
            "{outlying_rows} outlying rows; {filled} gaps filled"
        ).format(**facts)
        shaped = [finding for finding in facts["findings"] if finding.startswith(("a long table", "a single series"))]
        _conclude(
            args, facts, *shaped, *[facts["message"]] * (facts["solver"] != "fit" or not facts["converged"]), line
        )
