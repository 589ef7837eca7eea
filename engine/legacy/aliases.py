"""The modules that old pickles name, and that are no more. Each class that they held has an alias here."""

from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

FIELDS, RECORD = "legacy.pickles:Fields", "legacy.pickles:Record"
# For each module of the past, its classes and where each is now. A new name follows a colon.
ALIASES: dict[str, dict[str, str]] = {
    "estimator": {"RobustPCA": ""},
    "api.applied": {"Applied": "", "Lens": FIELDS},
    "api.fitted": {"Fit": "", "ModelOnly": ":Model"},
    "data.kinds": dict.fromkeys(("Kind", "Warp"), RECORD),
    "formats.stores.fits": {"Entries": "api.answers.fit_store"},
    "monitor": {},
    "monitor.components": {"Scorer": FIELDS},
    "monitor.model": {"Monitor": RECORD, "Subspace": FIELDS},
    "monitor.moments": {"Moments": FIELDS},
    "monitor.normal": {"Factors": FIELDS, "Full": RECORD},
    "monitor.schema": dict.fromkeys(("Grid", "Schema", "Watch"), FIELDS),
    "monitor.scores": {"Usual": FIELDS},
    "neighbours": {},
    "neighbours.field": {"Field": FIELDS},
    "neighbours.gaussian": {"Gaussian": RECORD},
    "neighbours.lattice": {"Lattice": FIELDS},
    "neighbours.learning": {"Model": FIELDS},
    "neighbours.order": {"Order": FIELDS},
    "neighbours.patch": {"Units": FIELDS},
    "neighbours.survey": {"Orders": FIELDS},
    "refit.new_rows": {"NewRows": "legacy.new_rows"},
    "refit.parts": {"Judge": "legacy.pickles"},
    "refit.scorer": {"Scorer": "legacy.scorer"},
    "runtimes.samples": {"Local": "runtimes.shards"},
}


class _AliasLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        homes = ALIASES[module.__name__.removeprefix("splitspcp.")]

        def find(name: str) -> Any:
            if name not in homes:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            home, _, renamed = homes[name].partition(":")
            return getattr(import_module(f"splitspcp.{home}".rstrip(".")), renamed or name)

        vars(module)["__getattr__"] = find


def spec_of(name: str) -> ModuleSpec | None:
    known = name.removeprefix("splitspcp.") in ALIASES
    return ModuleSpec(name, _AliasLoader(), is_package=True) if known else None
