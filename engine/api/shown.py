"""How an answer shows itself: a view in a notebook, a page in a file, and plots."""

import os
from pathlib import Path
from typing import Any


class Shown:
    """Anything that has a view and a report."""

    def _repr_html_(self) -> str:
        raise NotImplementedError

    def _page(self, path: Path) -> str:
        """The whole report, which is to be written to `path`."""
        raise NotImplementedError

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write a report of the findings as one HTML page, which needs no network to be read.

        Parameters
        ----------
        path : str or path
            The file to write. Its name must end in ``.html``. An earlier file of that name is replaced.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        file = Path(path).expanduser()
        if file.suffix.lower() not in (".html", ".htm"):  # so that a slip cannot replace the data
            raise ValueError(f"a report is an HTML page, so its name must end in .html; {str(path)!r} does not")
        page = self._page(file)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(page, encoding="utf-8")
        return file


class ShownAnswer(Shown):
    """A `Fit`, a `Result` or an `Applied`. The folder `report` draws them, and is imported when it is first needed."""

    def _presentation(self) -> Any:
        from ..report.presentations import presentation_of

        return presentation_of(self)

    def _repr_html_(self) -> str:
        return self._presentation().view(self)

    def _page(self, path: Path) -> str:
        return self._presentation().page(self)

    @property
    def plot(self) -> Any:
        """The plots of this answer, such as ``plot.outliers()``. Each takes ``ax=`` and returns the axes."""
        return self._presentation().plots(self)
