"""What the classes in old pickles become."""

from typing import Any

from ..refit.linear import LinearModel


class Judge:
    def __setstate__(self, state: dict[str, Any]) -> None:
        state["parameters"] = state.pop("traits")
        vars(self).update(state)
        self.__class__ = LinearModel  # type: ignore[assignment]
