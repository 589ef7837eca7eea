"""The model without its data, and what any fit can do with new samples."""

import os
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

from ...predictive.monitor import Monitor
from ...runtimes.saving import save_monitor
from .. import pickling
from ..streaming import stream
from . import monitoring
from .applied import FALSE_ALARMS, Applied
from .base import Answer


class Predictor:
    """Of a `Fit` and of a `Model`."""

    @property
    def _monitor(self) -> Monitor:
        raise NotImplementedError

    @property
    def _comm(self) -> Any:
        return None

    @property
    def kinds(self) -> list[str]:
        """What each column is modelled as, such as "count" or "positive, skewed"."""
        model = self._monitor.model
        names = dict(zip(model.live.tolist(), model.kinds.names(), strict=True))
        if recoding := self._monitor.recoding:
            names |= dict.fromkeys(recoding.angles.tolist(), "angle") | dict.fromkeys(recoding.meters.tolist(), "meter")
        return [names.get(j, "empty") for j in range(self._monitor.features)]

    def apply(
        self, X: Any, *, mask: Any = None, after: Applied | None = None, comm: Any = None, client: Any = None
    ) -> Applied:
        """Judge new samples, which are the rows of a table or the time steps of a cube. The fit stays as it is.

        Parameters
        ----------
        X : array-like
            The new samples. Columns are matched by name. A missing one is a gap, and an unknown one is passed through.
        mask : array-like of bool, optional
            True where X is observed.
        after : Applied, optional
            What this method gave for the samples just before. If the history was in order, abnormality runs on from it.
        comm, client : optional
            Where it runs, as in :func:`fit`. Under MPI, X is this rank's samples.

        Returns
        -------
        Applied
            The new samples' alarms, incidents and parts.
        """
        return monitoring.apply(self._monitor, X, mask, after, comm or (None if client else self._comm), client)

    def stream(self, samples: Iterable[Any], false_alarms: float = FALSE_ALARMS) -> Iterator[dict[str, Any]]:
        """Judge samples one by one, and answer each at once.

        Parameters
        ----------
        samples : iterable
            Mappings, sequences, or lines of CSV or JSON.
        false_alarms : float, default 0.01
            The share of ordinary samples that may raise an alarm.

        Yields
        ------
        dict
            ``line``, ``abnormality`` and ``alarm``, and where they apply ``incident``, ``dead``, ``stuck``, ``blame``,
            ``expected``, ``filled`` and ``labels``. A bad sample gets ``line`` and ``error``, and the stream goes on.
        """
        return stream(self._monitor, samples, false_alarms)

    def updated(self, X: Any, forget: float = 0.0, *, mask: Any = None) -> "Model":
        """Fold new samples into the model, without reading the old ones.

        Parameters
        ----------
        X : array-like
            The new samples.
        forget : float, default 0
            The share of the old samples' weight that is dropped, from 0 to below 1.
        mask : array-like of bool, optional
            True where X is observed.

        Returns
        -------
        Model
            A new model, whose rank may differ. It holds no samples, so ``apply`` it to get any parts.
        """
        return Model(monitoring.updated(self._monitor, X, mask, forget))


def monitor_of(predictor: Predictor) -> Monitor:
    """For the package's own commands and estimators."""
    return predictor._monitor  # noqa: SLF001


class NoSamples(AttributeError, ValueError):
    """A `Model` was asked for what only samples have."""


_OF_SAMPLES = {
    *(name for name in vars(Answer) if not name.startswith("_")),
    *(
        "matrix",
        "plot",
        "report",
        "order",
        "fill_error",
        "pca",
        "by_row",
        "by_column",
        "findings",
        "row_noise",
        "column_noise",
        "unusual_rows",
        "unusual_columns",
    ),
}


class Model(Predictor):
    """A fit without its data, which is enough to judge new samples.

    It comes from ``updated``, and from loading a fit that was saved with ``data=False``. It counts as a :class:`Fit`
    for ``isinstance``.

    Attributes
    ----------
    s : ndarray
        The singular values of L.
    U, Vt : ndarray or None
        The features' factor of L is a table's ``Vt`` or a cube's ``U``, and the other is None. With angles or meters,
        that factor is of the recoded columns.
    shape : tuple of int
        The shape of the matrix of all samples that it has seen.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> model = splitspcp.fit(X[:300]).updated(X[300:400])
    >>> model.apply(X[400:]).alarm().shape
    (100,)
    """

    U: Any
    Vt: Any
    status, start = "settled", "medians"

    def __init__(self, monitor: Monitor) -> None:
        self._held, cube = monitor, monitor.schema.grids is not None
        self.s, basis = monitor.subspace.s, monitor.subspace.basis
        self.U, self.Vt = (basis.T, None) if cube else (None, basis)
        self.shape = (monitor.samples, monitor.features)[:: -1 if cube else 1]

    @property
    def _monitor(self) -> Monitor:
        return self._held

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_SAMPLES:
            raise NoSamples(
                "this fit holds the model alone, and no samples; `apply` it to some, and take the parts of that"
            )
        raise AttributeError(f"a fit without its data has no {name}")

    @property
    def rank(self) -> int:
        """The rank of L."""
        return len(self.s)

    @property
    def message(self) -> str:
        """The rank and the number of samples, in words."""
        return f"rank {self.rank}, from {self._held.samples:,} samples, which it does not hold"

    def summary(self) -> dict[str, Any]:
        """Return the scalar fields.

        Returns
        -------
        dict
            What ``spcp update --json`` prints.
        """
        monitor = self._held
        facts = {"shape": self.shape, "rank": self.rank, "samples": monitor.samples, "message": self.message}
        return {**facts, "weight": monitor.model.moments.weight, "in_order": bool(monitor.memory)}

    def save(self, path: str | os.PathLike[str], *, force: bool = False, data: bool = True) -> None:
        """Write a Zarr store that :func:`load` opens.

        Parameters
        ----------
        path : str or path
            The folder or the URL to write.
        force : bool, default False
            Whether to replace an earlier output.
        data : bool
            It has no effect, since a model holds no data.
        """
        save_monitor(path, force, self._held)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickling.reduced(self, {"monitor": self._held})

    def __setstate__(self, state: dict[str, Any]) -> None:
        Model.__init__(self, pickling.current(state, "Model")["monitor"])

    def __repr__(self) -> str:
        return f"<Fit {self.shape[0]}×{self.shape[1]}, {self.message}>"
