"""Web servers on loopback, from Python's own, which lists its folders and sends only whole files."""

import contextlib
import io
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Plain(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


class Unlisted(Plain):
    """It lists no folders, and says of an absent file that it is forbidden, as a bucket behind a web address does."""

    def list_directory(self, path):
        self.send_error(403)

    def send_error(self, code, *_):
        super().send_error(403 if code == 404 else code)


class Ranged(Plain):
    """It sends the part of a file that is asked for."""

    def send_head(self):
        path, span = (
            Path(self.translate_path(self.path)),
            re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers["Range"] or ""),
        )
        if not span or not path.is_file():
            return super().send_head()
        content = path.read_bytes()
        start = int(span[1]) if span[1] else max(0, len(content) - int(span[2]))
        part = content[start : int(span[2]) + 1 if span[1] and span[2] else None]
        self.send_response(206 if part else 416)
        self.send_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return io.BytesIO(part)


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *_):
        """A client that wanted only a file's head hangs up."""


@contextlib.contextmanager
def web_server(folder, kind=Plain):
    """Yields the URL of `folder`."""
    with _Server(("127.0.0.1", 0), partial(kind, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
