"""Where data lies: a path, a URL that fsspec knows, or several files. A URL never shows its credentials."""

import glob
import os
import posixpath
import re
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar
from urllib.parse import quote, unquote

T = TypeVar("T")
REQUESTS = 8  # that are under way at once, where a file system allows that
_CACHES = re.compile(r"((simple|file|block)cache::|cached::)+")  # fsspec's ways to ask for a local copy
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


def explained(error: BaseException) -> str:
    """An error's message without credentials, and with a hint where the libraries of a file system give none."""
    hint = "; set AWS_ACCESS_KEY_ID and its secret or, for a public bucket, FSSPEC_S3_ANON=true"
    return redacted(str(error)) + hint * (type(error).__name__ == "NoCredentialsError")


def _one_request_at_a_time(fs: Any) -> Any:
    """Zarr asks from many threads at once, and a single connection, such as SFTP's, then hangs."""

    def locked(method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        with lock:
            return method(*args, **options)

    if not isinstance(fs.info, partial):  # fsspec hands out the same instance again
        lock = threading.RLock()
        for name in ("info", "ls", "cat_file", "get_file", "pipe_file", "put_file", "rm_file", "makedirs"):
            setattr(fs, name, partial(locked, getattr(fs, name)))
    return fs


def _file_system(url: str) -> tuple[Any, str]:
    """It remembers no listings, as other processes write there too."""
    import fsspec

    if re.match("(?i)https?://", url):
        fsspec.get_filesystem_class("http")  # it says which packages are missing
        from .web import WebFileSystem

        return WebFileSystem(), url
    # Some file systems, such as SFTP's, hand any option that they do not know to their own library.
    is_object_store = "::" not in url and fsspec.get_filesystem_class(url.partition("://")[0]).async_impl
    fs, key = fsspec.core.url_to_fs(url, **({"use_listings_cache": False} if is_object_store else {}))
    fs.invalidate_cache()
    return fs if fs.async_impl else _one_request_at_a_time(fs), key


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
        url = self.given[cache.end() :] if (cache := _CACHES.match(self.given)) else self.given
        if re.match(r"s3a?://[^/]*:.*@", url):
            raise ValueError(f"credentials cannot go in the URL of {self}; set AWS_ACCESS_KEY_ID and its secret")
        try:
            return _file_system(url)
        except ImportError as error:
            extra = "; splitspcp[s3] brings it" * self.shown.startswith(("s3", "http"))
            raise ImportError(f"{self} cannot be opened: {error}{extra}") from None
        except Exception as error:  # some connect at once, and each has errors of its own
            raise OSError(f"{self} cannot be opened: {explained(error) or type(error).__name__}") from None

    @property
    def fs(self) -> Any:
        return self._opened[0]

    @property
    def key(self) -> str:
        """Its path on `fs`."""
        return self._opened[1] if self.path is None else self.path

    @property
    def is_web(self) -> bool:
        return self.shown.lower().startswith(("http://", "https://"))

    @property
    def wants_copy(self) -> bool:
        return bool(_CACHES.match(self.given))

    @property
    def name(self) -> str:
        name = posixpath.basename(self.key if "::" in self.shown else self.shown)  # as in zip://x.nc::s3://b/all.zip
        return unquote(name).replace("/", "_") if self.is_web else name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    def _moved(self, move: Callable[[str], str]) -> "Url":
        """With another path, and the same query."""
        path, mark, query = self.key.partition("?") if self.is_web else (self.key, "", "")
        first, chain, rest = self.shown.partition("::")
        return replace(self, shown=move(first) + chain + rest, path=move(path.rstrip("/")) + mark + query)

    def __truediv__(self, name: str) -> "Url":
        name = quote(name) if self.is_web else name
        return self._moved(lambda path: f"{path}/{name}" if path else name) if name else self

    @property
    def parent(self) -> "Url":
        """That of a host or a bucket is itself."""
        is_root = "/" not in self.shown.partition("://")[2] and "::" not in self.shown
        return self if is_root or not self.key else self._moved(lambda path: path.rpartition("/")[0])

    def resolve(self) -> "Url":
        return self

    def is_relative_to(self, other: Any) -> bool:
        return isinstance(other, Url) and self._canonical().startswith(other._canonical())

    def _canonical(self) -> str:
        """One spelling for s3:// and s3a://, and the like. It opens no connection."""
        from fsspec.registry import known_implementations

        scheme, _, path = self.shown.partition("://")
        return f"{known_implementations.get(scheme, {}).get('class', scheme)}:{posixpath.normpath(path)}/"

    def _relative(self, key: str) -> str:
        name = key.lstrip("/").removeprefix(self.key.strip("/")).strip("/")
        return unquote(name) if self.is_web else name

    def iterdir(self) -> list["Url"]:
        return [self / name for key in self.fs.ls(self.key, detail=False) if (name := self._relative(key))]

    def files(self) -> dict[str, dict[str, Any]]:
        """Each file below this folder, by its path from here, with what `info` says of it."""
        found = self.fs.find(self.key, detail=True)
        files = {self._relative(key): about for key, about in found.items() if not key.endswith("/")}
        if self.is_web:  # its listings have only names
            return dict(zip(files, on_each(self, lambda name: self.fs.info((self / name).key), files), strict=True))
        return files

    def info(self) -> dict[str, Any] | None:
        """As fsspec gives it, or None if nothing is there for us. Unlike fsspec's `isfile`, it raises if the server
        fails, so that an outage never passes for an absent mask."""
        try:
            return dict(self.fs.info(self.key))
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return None

    def exists(self) -> bool:
        return bool(self.fs.exists(self.key))

    def is_file(self) -> bool:
        return (self.info() or {}).get("type") == "file"

    def read_range(self, start: int, end: int) -> bytes:
        return bytes(self.fs.cat_file(self.key, start=start, end=end))  # by name, as s3fs has a version in second place

    def read_text(self) -> str:
        return self.fs.cat_file(self.key).decode()

    def matches(self) -> list["Url"]:
        return [Url(self.given, redacted(self.fs.unstrip_protocol(key)), key) for key in self.fs.glob(self.key)]


Place = Path | Url


def on_each(place: Place, action: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """For many small requests to the file system of `place`. They overlap where that is safe and saves time."""
    if isinstance(place, Path) or not place.fs.async_impl:
        return list(map(action, items))
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(REQUESTS) as pool:
        return list(pool.map(action, items))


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
    bare = given[cache.end() :] if (cache := _CACHES.match(given)) else given
    if bare.startswith("file://"):
        return Path(bare.removeprefix("file://"))
    return Url(given.rstrip("/") if "?" not in given else given, redacted(bare).rstrip("/"))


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
