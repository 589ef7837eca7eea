"""The files of `spcp fmri`: the cleaned series, its parts, its mask, its confounds and the report."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.media.brains import open_series
from ...formats.tables.output import write_columns
from ...formats.tables.table import Table
from ...report.fmri import fmri_page
from ..running import Engine, facts_of
from .cleaning import Cleaning, clean


def _write_tables(folder: Path, cleaning: Cleaning) -> None:
    volumes, confounds = cleaning.volumes(), cleaning.confounds()
    write_columns(folder / "volumes", Table("text"), list(volumes), list(volumes.values()))
    columns = [values for values, _ in confounds.values()]
    write_columns(folder / "confounds", Table("text", separator="\t"), list(confounds), columns)
    about = {name: {"Description": text} for name, (_, text) in confounds.items()}
    (folder / "confounds.json").write_text(json.dumps(about, indent=1))


def clean_into_folder(
    path: Path, folder: Path, engine: Engine, mask: Path | None, atlas: Path | None
) -> dict[str, Any]:
    """Returns what `--json` prints."""
    cleaning = clean(open_series(path), engine, mask, atlas)
    series, scan, timeline, answer = cleaning.series, cleaning.scan, cleaning.timeline, cleaning.separated.answer
    for part in ("cleaned", "low_rank", "sparse", "mask"):
        series.write(folder / part, cleaning.whole(part))
    _write_tables(folder, cleaning)
    (folder / "report.html").write_text(fmri_page(path.name, answer, scan), encoding="utf-8")
    shape, missing = list(series.values.shape), int(np.isnan(series.values).sum())
    return {
        **facts_of(answer),
        "voxels": len(scan.X),
        "volumes": scan.X.shape[1],
        "worst_volume": int(scan.load.argmax()),
        "censored": list(scan.places),
        "non_steady_state": timeline.unsteady,
        "moves": timeline.moves,
        "joins": timeline.joins,
        "replaced": float(scan.load.mean()),
        "read": {"variable": path.name, "shape": shape, "type": series.stored_type, "missing": missing},
    }
