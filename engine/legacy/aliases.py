"""The modules that old pickles name, and that are no more. Each class that they held has an alias here."""

from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module of the past, its classes and where each is now.
ALIASES: dict[str, dict[str, str]] = {
    "estimator": {"RobustPCA": ""},
    "refit.parts": {"Judge": "legacy.pickles"},
    "refit.scorer": {"Scorer": "legacy.scorer"},
}


class _AliasLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        homes = ALIASES[module.__name__.removeprefix("splitspcp.")]

        def find(name: str) -> Any:
            if name not in homes:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return getattr(import_module(f"splitspcp.{homes[name]}".rstrip(".")), name)

        vars(module)["__getattr__"] = find


def spec_of(name: str) -> ModuleSpec | None:
    known = name.removeprefix("splitspcp.") in ALIASES
    return ModuleSpec(name, _AliasLoader(), is_package=True) if known else None
