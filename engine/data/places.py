"""Where data lies: a path, a URL that fsspec knows, or several files. A URL never shows its credentials."""

import glob
import os
import posixpath
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

BLOCK_BYTES, BLOCKS = 1 << 21, 16  # of a remote file: fetched at once, and kept
_URL = re.compile(r"(?i)(\w+::)*[a-z][a-z0-9+.-]+://")
_SECRETS = {
    re.compile(r"(?<=://)[^\s/@:]*:(?!\d+/)[^\s@]*@"): "",  # a user and a password
    re.compile(r"(https?://)[^\s/@]*@"): r"\1",  # a token
    re.compile(r"(https?://[^\s?'\"]*)\?[^\s'\"]*"): r"\1",  # any query. Elsewhere a lone ? is a wildcard
    re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*=[^\s'\"]*"): r"\1",  # a query, which may be a signature
}
_SECRET_VARIABLES = re.compile(r"(AWS|AZURE|FSSPEC|GOOGLE)_.*(KEY|KEY_ID|SECRET|TOKEN|PASSWORD|CONNECTION_STRING)")
SHORTEST_SECRET = 8  # a shorter value could be any word of a message


def redacted(text: str) -> str:
    """Without the credentials that a URL in it carries, or that the environment holds."""
    for pattern, kept in _SECRETS.items():
        text = pattern.sub(kept, text)
    for name, value in os.environ.items():
        if len(value) >= SHORTEST_SECRET and _SECRET_VARIABLES.fullmatch(name):
            text = text.replace(value, "***")
    return text


@dataclass(frozen=True)
class Url:
    """It has those methods of a Path that we use."""

    given: str = field(repr=False)  # with any credentials
    shown: str
    path: str | None = field(default=None, repr=False)  # on the file system, if that is not the given one

    def __str__(self) -> str:
        return self.shown

    def __reduce__(self) -> Any:
        return Url, (self.given, self.shown, self.path)  # each process makes its own connection

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        import fsspec

        if re.match(r"s3a?://[^/]*:.*@", self.given):
            raise ValueError(f"credentials cannot go in the URL of {self}; set AWS_ACCESS_KEY_ID and its secret")
        try:
            return fsspec.core.url_to_fs(self.given, use_listings_cache=False)
        except ImportError as error:
            extra = "; splitspcp[s3] brings it" * self.shown.startswith(("s3", "http"))
            raise ImportError(f"{self} cannot be opened: {error}{extra}") from None

    @property
    def fs(self) -> Any:
        return self._opened[0]

    @property
    def key(self) -> str:
        """Its path on `fs`."""
        return self._opened[1] if self.path is None else self.path

    @property
    def name(self) -> str:
        return posixpath.basename(self.shown)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    def __truediv__(self, name: str) -> "Url":
        folder, mark, query = self.key.partition("?") if self.key.startswith("http") else (self.key, "", "")
        return replace(self, shown=f"{self.shown}/{name}", path=f"{folder.rstrip('/')}/{name}{mark}{query}")

    def resolve(self) -> "Url":
        return self

    def is_relative_to(self, other: Any) -> bool:
        return isinstance(other, Url) and self._canonical().startswith(other._canonical())

    def _canonical(self) -> str:
        """One spelling for s3:// and s3a://, and the like. It opens no connection."""
        from fsspec.registry import known_implementations

        scheme, _, path = self.shown.partition("://")
        return f"{known_implementations.get(scheme, {}).get('class', scheme)}:{posixpath.normpath(path)}/"

    def iterdir(self) -> list["Url"]:
        return [self / posixpath.basename(key.rstrip("/")) for key in self.fs.ls(self.key, detail=False)]

    def exists(self) -> bool:
        return bool(self.fs.exists(self.key))

    def is_file(self) -> bool:
        return bool(self.fs.isfile(self.key))

    def open(self, mode: str = "rb") -> IO[bytes]:
        cache = {"cache_type": "blockcache", "cache_options": {"maxblocks": BLOCKS}}
        return self.fs.open(self.key, mode, block_size=BLOCK_BYTES, **cache)

    def read_text(self) -> str:
        return self.fs.cat_file(self.key).decode()

    def matches(self) -> list["Url"]:
        return [Url(self.given, redacted(self.fs.unstrip_protocol(key)), key) for key in self.fs.glob(self.key)]


Place = Path | Url


@dataclass
class Files:
    """Several files that hold one series. `survey` is what was found in them, so that no worker looks again."""

    shown: str
    paths: list[Place]
    survey: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return self.shown

    @property
    def name(self) -> str:
        return posixpath.basename(self.shown)

    def resolve(self) -> "Files":
        return self


def is_url(text: Any) -> bool:
    return isinstance(text, str) and bool(_URL.match(text))


def place_of(given: Any) -> Place:
    if isinstance(given, Url):
        return given
    if not is_url(given):
        return Path(given)
    if given.startswith("file://"):
        return Path(given.removeprefix("file://"))
    return Url(given.rstrip("/") if "?" not in given else given, redacted(given).rstrip("/"))


def _expanded(text: str) -> list[Place]:
    """A file whose name only looks like a pattern is itself."""
    place = place_of(text)
    if isinstance(place, Url):
        found: Any = place.matches() if re.search(r"[*?\[]", place.shown) else [place]
    else:
        pattern = re.search(r"[*?\[]", text) and not place.exists()
        found = list(map(Path, glob.glob(str(place), recursive=True))) if pattern else [place]
    if not found:
        raise FileNotFoundError(f"{place} does not exist, and no file matches it")
    return found


def input_of(words: list[str]) -> Place | Files:
    """Of names, URLs and patterns, as a command line gives them."""
    found = {place.resolve(): place for word in words for place in _expanded(word)}
    if len(found) == 1:
        return next(iter(found.values()))
    shown = redacted(words[0]) + f" and {len(words) - 1} more" * (len(words) > 1)
    return Files(shown, sorted(found, key=str))
