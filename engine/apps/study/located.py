"""The values of a plan, each with the place where it stands, so that an error can name its line."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

T = TypeVar("T")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+")  # YAML 1.1 takes 1e-4 and 1e6 for text
DEEPEST = 8  # levels of nesting. A plan has four, and a YAML alias may hold itself


class Located(NamedTuple):
    value: Any  # a scalar, or a list or a dict of Located
    place: str

    def refuse(self, cause: str) -> NoReturn:
        raise ValueError(f"{self.place}: {cause}")

    def checked(self, check: Callable[[Any], T]) -> T:
        """What `check` makes of this scalar."""
        value = self.value
        if isinstance(value, list | dict):
            self.refuse(f"one value must stand here, not a {'list' if isinstance(value, list) else 'mapping'}")
        try:
            return check(value)
        except (ValueError, TypeError, OSError, ImportError) as error:
            self.refuse(str(error))

    def each(self, name: str) -> list["Located"]:
        """The items of a list, or else this one."""
        if self.value == []:
            self.refuse(f"{name} is an empty list")
        return self.value if isinstance(self.value, list) else [self]

    def swept(self, name: str, check: Callable[[Any], T]) -> list[T]:
        return list(dict.fromkeys(item.checked(check) for item in self.each(name)))

    def keys(self, what: str, known: Collection[str]) -> dict[str, "Located"]:
        if not isinstance(self.value, dict):
            self.refuse(f"{what} must be a mapping with keys among {', '.join(known)}")
        for key, item in self.value.items():
            if key not in known:
                item.refuse(f"{what} has no key {key!r}; {suggestion(key, known)}")
        return self.value


def suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, 1)
    return f"did you mean {close[0]!r}? " * bool(close) + f"Choose from {', '.join(known)}"


def _of_node(node: Any, loader: Any, name: str, line: int, depth: int) -> Located:
    place = f"{name}, line {line + 1}"
    if depth > DEEPEST:
        raise ValueError(f"{place}: this is nested too deeply")
    if node.id == "sequence":
        return Located([_of_node(item, loader, name, item.start_mark.line, depth + 1) for item in node.value], place)
    if node.id == "scalar":
        is_number = node.style is None and _NUMBER.fullmatch(node.value)
        return Located(float(node.value) if is_number else loader.construct_object(node), place)
    written = [key for key, _ in node.value if key.value != "<<"]
    for number, key in enumerate(written):
        if any(key.value == earlier.value for earlier in written[:number]):
            raise ValueError(f"{name}, line {key.start_mark.line + 1}: {key.value} is given twice")
    loader.flatten_mapping(node)
    items = {str(key.value): _of_node(item, loader, name, key.start_mark.line, depth + 1) for key, item in node.value}
    return Located(items, place)


def from_yaml(path: Path) -> Located:
    import yaml

    try:
        loader = yaml.SafeLoader(path.read_bytes())
        if (node := loader.get_single_node()) is None:
            raise ValueError(f"{path} is empty")
        return _of_node(node, loader, str(path), node.start_mark.line, 0)
    except yaml.MarkedYAMLError as error:
        opened, found = error.context_mark, error.problem_mark or error.context_mark
        inside = f" ({error.context} that begins in line {opened.line + 1})" if opened and error.context else ""
        raise ValueError(f"{path}, line {found.line + 1}: this is not valid YAML: {error.problem}{inside}") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not a YAML file: {error}") from error


def from_python(value: Any, place: str = "plan") -> Located:
    if isinstance(value, Mapping):
        return Located({str(key): from_python(item, f"{place}[{key!r}]") for key, item in value.items()}, place)
    if isinstance(value, np.ndarray | np.generic) and value.ndim < 2:
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return Located([from_python(item, f"{place}[{number}]") for number, item in enumerate(value)], place)
    return Located(value, place)
