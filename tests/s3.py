"""Moto's S3 server on loopback, which counts what it sends and fails some requests. Run as a program, it serves."""

import contextlib
import json
import logging
import os
import random
import subprocess
import sys
import urllib.request
from collections import Counter
from types import SimpleNamespace
from unittest.mock import patch

SECRET = "n0t-f0r-a-rep0rt"


def _serve():
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    s3, rng, counts, state = create_backend_app("s3"), random.Random(0), Counter(), {"failing": 0.0, "refused": "\0"}

    def cut_short(body):
        yield body[: len(body) // 2]
        raise ConnectionAbortedError

    def application(request, respond):
        path, body = request["PATH_INFO"], request["wsgi.input"]
        if path == "/_control":
            state.update(json.loads(body.read(int(request["CONTENT_LENGTH"]))))
            respond("200 OK", [])
            return [json.dumps(counts).encode()]
        luck, refused = rng.random(), request["REQUEST_METHOD"] == "PUT" and state["refused"] in path
        counts["failed"] += luck < state["failing"]
        if refused or luck < state["failing"] / 2:
            body.read(int(request.get("CONTENT_LENGTH") or 0))
            respond("403 Forbidden" if refused else "503 Slow Down", [("Content-Type", "application/xml")])
            return [
                b"<Error><Code>%s</Code><Message>no</Message></Error>" % (b"AccessDenied" if refused else b"SlowDown")
            ]
        answer = b"".join(s3(request, respond))
        counts["sent"] += len(answer)
        counts[f"sent {path.split('/')[2] if path.count('/') > 1 else ''}"] += len(answer)
        return cut_short(answer) if luck < state["failing"] and request["REQUEST_METHOD"] == "GET" else [answer]

    logging.getLogger("werkzeug").disabled = True
    server = make_server("127.0.0.1", 0, application, threaded=True)
    print(server.port, flush=True)
    server.serve_forever()


@contextlib.contextmanager
def s3_server():
    """With one bucket, `data`, and the environment set so that every client here finds it and nothing else.

    `control(failing=share, refused=part of a key)` sets what goes wrong, and returns the counts.
    """
    import s3fs

    with subprocess.Popen([sys.executable, __file__], stdout=subprocess.PIPE, text=True) as process:
        try:
            address = f"http://127.0.0.1:{int(process.stdout.readline())}"
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

            def control(**changes):
                return json.load(opener.open(f"{address}/_control", json.dumps(changes).encode()))

            variables = {"AWS_ENDPOINT_URL": address, "AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": SECRET}
            variables |= {
                "AWS_EC2_METADATA_DISABLED": "true",
                "AWS_DEFAULT_REGION": "us-east-1",
                "no_proxy": "127.0.0.1",
            }
            with patch.dict(os.environ, variables):
                s3fs.S3FileSystem.clear_instance_cache()
                fs = s3fs.S3FileSystem(use_listings_cache=False)
                fs.mkdir("data")
                yield SimpleNamespace(fs=fs, control=control, address=address)
        finally:
            process.kill()


if __name__ == "__main__":
    _serve()
