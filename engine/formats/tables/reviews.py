"""A list of outliers that the user has worked on, which no later output may erase."""

from pathlib import Path
from typing import Any

from .cells import blank
from .table import read_cells


def review_rows(path: Path) -> tuple[list[str], list[tuple[int, dict[str, Any]]]]:
    """The names of its columns, and each row with its line number."""
    (_, header), *rows = [row for row in read_cells(path) if not all(map(blank, row[1]))] or [(0, [])]
    names = [str(cell).strip().lower() for cell in header]
    return names, [(line, dict(zip(names, cells, strict=False))) for line, cells in rows]


def _marks(path: Path) -> set[tuple[str, ...]]:
    marked = (row for _, row in review_rows(path)[1] if not blank(row.get("review")))
    return {tuple(str(row.get(name)).strip() for name in ("line", "column", "review")) for row in marked}


def loses_marks(old: Path, new: Path) -> bool:
    """Whether the list `old` has a mark that `new` lacks. One that cannot be read may."""
    try:
        marks = _marks(old)
        return bool(marks) and not (new.is_file() and marks <= _marks(new))
    except (ValueError, OSError):
        return True
