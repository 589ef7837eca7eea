"""A study's folder. Each run and each reference is a file of its own, so that tasks which share the folder merge."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

FORMAT, VERSION = "splitspcp-study", 1
FAILED, OVERRAN = "failed", "overran"
_OURS = ("runs", "references", "figures", "logs", "runs.csv", "curves.csv", "table.tex", "report.html")


def write_whole(path: Path, content: str | bytes) -> None:
    """A reader finds the old file or the new one, even if this process is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _read(path: Path) -> Any:
    """None for what is not there, or was cut short by a crash of the machine. That is then run again."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


class Records:
    def __init__(self, folder: Path, afresh: bool = False) -> None:
        """Nothing is written yet. `afresh` leaves all that is there unread, and `create` then discards it."""
        self._afresh, self._aside = afresh, list[str]()
        self.folder, self.runs = folder, dict[str, dict[str, Any]]()
        if folder.exists() and not folder.is_dir():
            raise FileExistsError(f"{folder} is a file; a study needs a folder")
        taken = [name for name in _OURS if (folder / name).exists()]
        marker = _read(folder / "study.json") if folder.is_dir() else None
        if not (isinstance(marker, dict) and marker.get("format") == FORMAT):
            for name in taken + ["study.json"] * (folder / "study.json").exists():
                raise FileExistsError(f"{folder} holds {name}, and is not a study; write the study somewhere else")
        elif marker["version"] > VERSION:
            raise ValueError(f"{folder} is a study of format {marker['version']}; upgrade splitspcp to open it")

    def set_aside(self, ids: list[str]) -> None:
        self._aside += ids
        self.runs = {run: record for run, record in self.runs.items() if run not in ids}

    def create(self) -> None:
        write_whole(self.folder / "study.json", json.dumps({"format": FORMAT, "version": VERSION}))
        discarded = [self.folder / name for name in _OURS] if self._afresh else map(self._path, self._aside)
        for path in discarded:
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        self._afresh, self._aside = False, []

    def load(self, ids: Iterable[str]) -> None:
        """Also finds what other tasks have recorded since."""
        there = set(os.listdir(self.folder / "runs")) if (self.folder / "runs").is_dir() and not self._afresh else set()
        for run in ids:
            if run not in self.runs and f"{run}.json" in there and (found := _read(self._path(run))):
                self.runs[run] = found

    def _path(self, run: str) -> Path:
        return self.folder / "runs" / f"{run}.json"

    def add(self, run: str, record: dict[str, Any]) -> None:
        write_whole(self._path(run), json.dumps(record))
        self.runs[run] = record

    def reference(self, name: str) -> dict[str, Any] | None:
        return None if self._afresh else _read(self.folder / "references" / f"{name}.json")

    def add_reference(self, name: str, reference: dict[str, Any]) -> None:
        write_whole(self.folder / "references" / f"{name}.json", json.dumps(reference))
