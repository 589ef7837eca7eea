"""Answers and estimators pickle as a versioned dict that names no module, so that a class can move freely."""

from typing import Any

import splitspcp

from ..formats.stores.packing import as_plain, from_plain

VERSION, KEY = 1, "splitspcp_pickle_version"
# Where each class that such a dict may name is today.
HOMES = {
    "api.answers.fit_store": "Entries",
    "data.datasets": "DatasetForm Member",
    "data.forms": "AnnDataForm Form FrameForm LabelledForm Origin PandasForm TableForm TorchForm XarrayForm",
    "data.margins": "Margins",
    "data.rasters": "RasterForm",
    "kernels.rows": "Block Rows",
    "legacy.new_rows": "NewRows",
    "legacy.pickles": "ImputerOfOld Record",
    "legacy.scorer": "Scorer",
    "model.principal": "Moments:ScoreMoments",
    "model.projection": "Projection",
    "penalties.norms": "L1",
    "refit.linear": "LinearModel",
    "runtimes.fitting": "Fitted RowSummary",
    "runtimes.parts": "Formula Part Shrinkage Stored",
    "runtimes.second_stage": "Learnt",
    "runtimes.shards": "Local",
}


def reduced(answer: Any, state: dict[str, Any]) -> tuple[Any, ...]:
    """For `__reduce__`. A public class goes by its public name, and a user's subclass as itself."""
    kind = type(answer)
    own = kind.__module__.startswith("splitspcp.")
    return splitspcp._blank, (kind.__name__ if own else kind,), {KEY: VERSION, **as_plain(state, HOMES)}  # noqa: SLF001


def current(state: dict[str, Any], kind: str) -> dict[str, Any]:
    """For `__setstate__`: the state that this release would have given, from that of any release."""
    if KEY not in state:
        from ..legacy.pickles import migrated

        return migrated(kind, state)
    if state[KEY] > VERSION:
        raise ValueError(f"this pickle has version {state[KEY]}, which needs a newer splitspcp")
    return dict(from_plain({name: value for name, value in state.items() if name != KEY}, HOMES))
