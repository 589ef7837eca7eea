"""fsspec's HTTP file system, made to work with any web server.

fsspec's own takes a whole file for the range that it asked for, calls every URL that answers a file, and reports a
failing server as an absent file.
"""

import posixpath
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

from fsspec.asyn import sync_wrapper
from fsspec.implementations.http import HTTPFileSystem

# A server that forbids listings, such as an object store's, answers so for a file that it does not have.
ABSENT = (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND, HTTPStatus.GONE)
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")  # Zarr asks for these on the off chance
PIECE_BYTES = 1 << 16


class WebFileSystem(HTTPFileSystem):
    async def _response(self, url: str, span: str | None) -> Any:
        """`span` is a range of bytes, as HTTP writes it."""
        options = dict(self.kwargs)
        headers = dict(options.pop("headers", None) or {})
        headers |= {"Range": f"bytes={span}", "Accept-Encoding": "identity"} if span else {}
        session = await self.set_session()
        return await session.get(self.encode_url(url), headers=headers, **options)

    async def _info(self, url: str, **_: Any) -> dict[str, Any]:
        """`ranges` says whether the server sends parts of the file. A signed URL may allow no other method than GET."""
        async with await self._response(url, "0-0") as response:
            if response.status in ABSENT:
                raise FileNotFoundError(url)
            if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return {"name": url, "type": "file", "size": 0, "ranges": False, "page": False}
            response.raise_for_status()
            headers, ranges = response.headers, response.status == HTTPStatus.PARTIAL_CONTENT
            length = (
                headers.get("Content-Range", "").rpartition("/")[2] if ranges else headers.get("Content-Length", "")
            )
            size = (
                int(length) if length.isdigit() and headers.get("Content-Encoding", "identity") == "identity" else None
            )
            page = response.content_type == "text/html"
            return {
                "name": url,
                "type": "directory" if page and response.url.path.endswith("/") else "file",
                "size": size,
                "ranges": ranges and size is not None,
                "page": page,
                "version": headers.get("ETag") or headers.get("Last-Modified"),
            }

    async def _exists(self, path: str, **_: Any) -> bool:
        try:
            return bool(await self._info(path))
        except FileNotFoundError:
            return False

    async def _ls(self, url: str, detail: bool = True, **_: Any) -> list[Any]:
        """What the links of a folder's page name directly inside it."""
        folder = url.rstrip("/") + "/"
        if "?" in url or not await self._exists(folder):
            raise FileNotFoundError(url)
        kinds = {}
        for link in await self._ls_real(folder, detail=False):
            name = link.removeprefix(folder).removeprefix("./")
            if name.rstrip("/") not in ("", ".", "..") and not set("/?#") & set(name.rstrip("/")):
                kinds[folder + name.rstrip("/")] = "directory" if name.endswith("/") else "file"
        return [{"name": name, "type": kind, "size": None} if detail else name for name, kind in sorted(kinds.items())]

    ls = sync_wrapper(_ls)

    async def _cat_file(self, url: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        first = start or 0
        if end is not None and 0 <= end <= first:
            return b""
        counted = first >= 0 and end is not None and end > 0  # both ends count from the start of the file
        span = f"{first}-{(end or 0) - 1}" if counted else f"{first}{'-' * (first > 0)}" if first and not end else None
        async with await self._response(url, span) as response:
            optional = posixpath.basename(urlsplit(url).path) in ZARR_METADATA
            if response.status in (ABSENT if optional else (HTTPStatus.NOT_FOUND,)):
                raise FileNotFoundError(url)
            if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return b""
            response.raise_for_status()
            if response.status == HTTPStatus.PARTIAL_CONTENT or not (first or end):
                return bytes(await response.read())
            content = bytearray()
            async for piece in response.content.iter_chunked(PIECE_BYTES):
                content += piece
                if counted and len(content) >= (end or 0):
                    break
            return bytes(content[start:end])
