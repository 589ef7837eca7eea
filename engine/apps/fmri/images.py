"""`clean_fmri`: the cleaning of a BOLD series that is a nibabel image."""

from functools import cached_property
from pathlib import Path
from typing import Any

from ...api.shown import Shown
from ...formats.media.brains import open_series
from ...report import html
from ...report.fmri import fmri_page, scan_finding
from ..running import Engine
from .cleaning import Cleaning, clean


class CleanedScan(Shown):
    """A BOLD series without its artefacts, as :func:`clean_fmri` returns it.

    Its images are of the input's kind, with the same geometry and repetition time.

    Attributes
    ----------
    censored : list of int
        The volumes to leave out of an analysis, counted from 0.
    confounds : pandas.DataFrame
        Regressors for a general linear model, named as fMRIPrep names them. nilearn takes them as they are.
    volumes : pandas.DataFrame
        For each volume, the share of its voxels that were replaced, and the mean of what was removed in each region.

    Examples
    --------
    >>> import nibabel, numpy as np, splitspcp
    >>> values = 1000 + 10 * np.random.default_rng(0).normal(size=(12, 12, 8, 60))
    >>> scan = splitspcp.clean_fmri(nibabel.Nifti1Image(values, np.eye(4)))
    >>> scan.cleaned.shape
    (12, 12, 8, 60)
    """

    def __init__(self, cleaning: Cleaning) -> None:
        import pandas

        self._cleaning, self._scan = cleaning, cleaning.scan._replace(suffix="")
        self.censored: list[int] = list(cleaning.scan.places)
        self.confounds = pandas.DataFrame({name: values for name, (values, _) in cleaning.confounds().items()})
        self.volumes = pandas.DataFrame(cleaning.volumes()).set_index("volume")

    def _image(self, part: str) -> Any:
        return self._cleaning.series.image_of(self._cleaning.whole(part), part)

    @cached_property
    def cleaned(self) -> Any:
        """The series with only its artefacts replaced. This is the image to analyse."""
        return self._image("cleaned")

    @cached_property
    def sparse(self) -> Any:
        """What was removed."""
        return self._image("sparse")

    @cached_property
    def low_rank(self) -> Any:
        """L. It is not for statistics, since it lacks both the local responses and the noise."""
        return self._image("low_rank")

    @cached_property
    def mask(self) -> Any:
        """The voxels that were cleaned."""
        return self._image("mask")

    def _page(self, path: Path) -> str:
        return fmri_page("the series", self._cleaning.separated.answer, self._scan)

    def _repr_html_(self) -> str:
        hint = "cleaned, confounds, censored or report('scan.html')"
        return html.view("splitspcp.CleanedScan", html.paragraph(scan_finding(self._scan)), hint=hint)

    def __repr__(self) -> str:
        return "<CleanedScan of {:,} voxels × {} volumes, {} to censor>".format(*self._scan.X.shape, len(self.censored))


def clean_fmri(image: Any, mask: Any = None, atlas: Any = None) -> CleanedScan:
    """Replace the spikes, dummy scans and nods of a BOLD series, as ``spcp fmri`` does for a file.

    Nothing is realigned, so do that first.

    Parameters
    ----------
    image : nibabel image or path
        A NIfTI, CIFTI or GIFTI series. It is not changed.
    mask : nibabel image or path, optional
        The voxels to clean, on the series' grid. By default they are those above a fifth of the bright ones.
    atlas : nibabel image or path, optional
        A whole number for each region, on the series' grid. ``volumes`` then has a column for each region.

    Returns
    -------
    CleanedScan
        The cleaned image, the volumes to censor and the confounds.

    Examples
    --------
    >>> import nibabel, numpy as np, splitspcp
    >>> values = 1000 + 10 * np.random.default_rng(0).normal(size=(12, 12, 8, 60))
    >>> values[:, :, 3, 20] += 200  # a spike in one slice of volume 20
    >>> splitspcp.clean_fmri(nibabel.Nifti1Image(values, np.eye(4))).censored
    [20]
    """
    return CleanedScan(clean(open_series(image), Engine(), mask, atlas))
