"""What the history's features were, so that those of new data can be matched with them."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ..data.kinds import Kind, Warp
from .model import Monitor


class Grid(NamedTuple):
    """The cells of one variable of a cube."""

    name: str | None  # if several variables were fitted together
    shape: list[int]
    axes: list[list[str | None]]  # each one's name, and its first and last label
    scale: float


class Schema(NamedTuple):
    names: list[str] | None = None  # of a table's columns, if they have distinct ones
    grids: list[Grid] | None = None  # of a cube
    axis: int | None = None  # of its samples
    time: str | None = None  # that axis's name
    kinds: list[Kind] | None = None  # from `spcp table`
    sparse: bool = False  # whether what a sparse matrix does not store is missing
    ordered: bool = True  # whether an order may be used
    codes: list[list[float]] | None = None  # the numbers that mark a gap in each of a table's columns
    words: list[str] | None = None  # and the words that the user has named as such marks

    def with_gaps(self, x: np.ndarray) -> np.ndarray:
        """Samples × features, with NaN for those codes."""
        if not self.codes:
            return x
        coded = np.zeros(x.shape, bool)
        for code in {code for own in self.codes for code in own}:
            coded |= (x == code) & np.array([code in own for own in self.codes])
        return np.where(coded, np.nan, x)

    def as_json(self) -> dict[str, Any]:
        return {**self._asdict(), "kinds": self.kinds and list(map(asdict, self.kinds))}

    @classmethod
    def from_json(cls, about: dict[str, Any]) -> "Schema":
        """Version 1 of a model has no codes and no words."""
        about = {name: about[name] for name in cls._fields if name in about or name not in ("codes", "words")}
        kinds = [
            Kind(
                **{**kind, "warp": kind["warp"] and Warp(**kind["warp"]), "pair": kind["pair"] and tuple(kind["pair"])}
            )
            for kind in about["kinds"] or ()
        ]
        return cls(
            **{**about, "grids": about["grids"] and [Grid(*grid) for grid in about["grids"]], "kinds": kinds or None}
        )


class Watch(NamedTuple):
    """A fit without its data."""

    monitor: Monitor
    schema: Schema
    samples: int  # that it has seen
