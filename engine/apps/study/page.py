"""Writes a finished study's figures, its LaTeX table and its page."""

import io
import re
from collections import Counter

import matplotlib
from PIL import Image

from ...data.cautions import ignoring
from ...report import html
from ..comparison.setting import describe_setting
from . import summary
from .figures import convergence, maps, phases, scaling, style
from .plan import Plan
from .records import Records, write_whole
from .results import Results, at_home, groups, median_seconds, power_of_ten, where

DPI = 200
MOST_LISTED = 20  # failures on the page
# Each kind's heading, and what a plan needs for it.
KINDS = {
    "error-against-time": (convergence.error_against_time, "Error against time", "a run that has been scored"),
    "strong-scaling": (scaling.strong_scaling, "Strong scaling", "a list of ranks"),
    "weak-scaling": (scaling.weak_scaling, "Weak scaling", "a list of ranks, and a problem with rows_per_rank"),
    "time-by-phase": (phases.time_by_phase, "Time by phase", "a run that has got to its end in time"),
    "fastest-solver": (maps.fastest_solver, "The fastest solver", "several solvers, and several ranks of L or shapes"),
    "phase-diagram": (maps.phase_diagram, "Phase diagram", "a planted problem with lists for rank and outliers"),
}


def _figures(results: Results, records: Records) -> list[str]:
    """Writes them, and returns their part of the page."""
    folder, parts, lacking, written = records.folder / "figures", [], [], set()
    for kind, (draw, title, needs) in KINDS.items():
        drawn = list(draw(results))
        parts += [html.heading(title)] if drawn else []
        lacking += [] if drawn else [f"{title} needs {needs}."]
        for number, (figure, caption) in enumerate(drawn, 1):
            stem = kind if number == 1 else f"{kind}-{number}"
            figure.get_layout_engine().execute(figure)
            figure.set_layout_engine(None)  # or each format would draw it twice, and lay it out anew
            for suffix, undated in (("pdf", {"CreationDate": None}), ("png", {})):
                figure.savefig(content := io.BytesIO(), format=suffix, dpi=DPI, metadata=undated)
                write_whole(folder / f"{stem}.{suffix}", content.getvalue())
                written.add(f"{stem}.{suffix}")
            parts += [html.image(Image.open(content), f"{title}. {caption}"), html.paragraph(caption)]
            parts += [html.links([f"figures/{stem}.pdf", f"figures/{stem}.png"])]
    for kind in KINDS:  # those of an earlier plan
        for path in folder.glob(f"{kind}*"):
            if path.name not in written and re.fullmatch(rf"{kind}(-\d+)?\.(pdf|png)", path.name):
                path.unlink(missing_ok=True)
    return parts + ([html.heading("Figures that this plan does not give"), html.bullets(lacking)] if lacking else [])


def _finding(results: Results) -> str:
    frame, wins = results.frame, Counter[str]()
    on_objective = frame[frame.on_objective]
    for _, runs in groups(on_objective, "problem"):
        times = at_home(runs).groupby("series").seconds.agg(median_seconds).dropna()
        wins.update([times.idxmin()] if len(times) else [])
    said = f"{len(frame)} runs on {frame.problem.nunique()} problem(s)."
    if wins and on_objective.series.nunique() > 1:
        firsts = ", ".join(f"{name} on {count}" for name, count in wins.most_common())
        said += f" First to an error of {power_of_ten(results.tolerance)} in the convex objective: {firsts}."
    failed = frame.message.notna().sum()
    return said + f" {failed} run(s) failed or overran." * bool(failed)


def _cautions(results: Results) -> list[str]:
    frame = results.frame
    failed = frame[frame.message.notna()].head(MOST_LISTED)
    lines = [
        f"{run.series} on {run.problem} ({where(run.runtime, run.ranks)}) {run.status}: {run.message}"
        for run in failed.itertuples()
    ]
    loose = frame[frame.on_objective & (frame.bound_gap.astype(float) > results.tolerance)].drop_duplicates("problem")
    return lines + [
        f"The bound of {run.problem} is proved only to {run.bound_gap:.1e}, so no smaller error can show. "
        "A longer time_limit sharpens it."
        for run in loose.head(MOST_LISTED).itertuples()
    ]


def write_report(plan: Plan, records: Records) -> None:
    results = Results(plan.runs, records.runs)
    with matplotlib.rc_context(style.SETTINGS), ignoring("Glyph .* missing|constrained_layout not applied"):
        figures = _figures(results, records)
    sections, cautions = summary.sections(results), _cautions(results)
    write_whole(records.folder / "table.tex", summary.latex(results, sections))
    tables = [html.paragraph(problem) + html.table(summary.HEADER, lines) for problem, lines in sections]
    settings = dict.fromkeys(
        describe_setting(found["setting"]) for found in records.runs.values() if "setting" in found
    )
    page = html.document(
        "Solver study",
        html.lead(_finding(results)),
        html.links(["runs.csv", "curves.csv", "table.tex"]),
        html.bullets([*plan.notes, *cautions]),
        *figures,
        html.heading("The numbers"),
        html.paragraph(summary.caption(results)),
        *tables,
        html.heading("Where it ran"),
        html.bullets(settings),
    )
    write_whole(records.folder / "report.html", page)
