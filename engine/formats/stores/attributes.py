"""The attributes that each kind of store must have. Without one, it is damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...data.places import Place

RESULT, FIT, MODEL, APPLIED = "splitspcp-result", "splitspcp-fit", "splitspcp-model", "splitspcp-applied"
VERSIONS = {RESULT: 3, FIT: 6, MODEL: 4, APPLIED: 4}  # those that we write, and the newest that we read

_FORM = "shape axis name flat dims header reading kind variables origins"
_READ = "variable shape type"
# For each kind: the version from which a group of attributes is there, its name, and its keys.
_REQUIRED = {
    RESULT: [
        (1, "result", "objective lower_bound gap status tol penalty epsilon threshold lam_l lam_s solver devices"),
        (1, "result", "failure_probability resumed_from shape measurements history seconds"),
        (3, "result", "empty_rows empty_columns observed scattered"),
        (3, "form", _FORM),
    ],
    FIT: [
        (1, "fit", "shape status observed outlier_share empty_rows empty_columns outlying_rows outlying_columns"),
        (1, "fit", "passes sample_rows spectrum devices history seconds"),
        (1, "model", "share reach cut fill transposed sparse"),
        (3, "model", "broad broad_reach ordinary whole_lines known_errors"),
        (4, "model", "widths"),
        (5, "model", "ordered judged_by_model"),
        (5, "predictive", "tuple"),
        (2, "form", _FORM),
    ],
    MODEL: [(3, "monitor", "class fields")],
    APPLIED: [(3, "monitor", "class fields"), (1, "applied", "findings shape states"), (1, "form", _FORM)],
}


def _lacking(path: Place, name: str) -> OSError:
    return OSError(f"{path} is damaged: its attribute {name} is missing")


def check_attributes(path: Place, found: dict[str, Any]) -> None:
    if found.get("format") not in VERSIONS:
        raise ValueError(f"{path} is a Zarr store, but not a splitspcp result")
    version = found.get("format_version")
    if not isinstance(version, int) or "id" not in found:
        raise _lacking(path, "format_version" if "id" in found else "id")
    if version > VERSIONS[found["format"]]:
        raise ValueError(f"{path} has format version {version}, which needs a newer splitspcp")
    for since, group, keys in _REQUIRED[found["format"]]:
        own = found[group] if isinstance(found.get(group), dict) else {}
        for key in keys.split() if version >= since else ():
            if key not in own:
                raise _lacking(path, f"{group}.{key}")
    for group, own in found.items():
        read = own.get("read") if isinstance(own, dict) else None  # only what the command made has it
        for key in _READ.split():
            if isinstance(read, dict) and key not in read:
                raise _lacking(path, f"{group}.read.{key}")
    if found["format"] in (MODEL, APPLIED) and version == 2:
        with interpreting(path):
            for key in sorted({"codes", "words"} - set(found["monitor"]["schema"])):
                raise _lacking(path, f"monitor.schema.{key}")


@contextmanager
def interpreting(path: Place) -> Iterator[None]:
    """For code that reads the inner parts of a store's attributes."""
    try:
        yield
    except KeyError as error:
        raise _lacking(path, str(error).strip("'")) from error
    except (TypeError, AttributeError, IndexError) as error:
        raise OSError(f"{path} is damaged: its attributes are not as they were written ({error})") from error
