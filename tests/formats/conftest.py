"""The servers through which the property tests read each file again."""

import files
import pytest
from s3 import s3_server
from web import web_server

REMOTE_SEEDS = 10  # of each format's property test, which also go through the servers


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    """S3's, and the URL of a plain web server for all tests' folders."""
    with s3_server() as s3, web_server(tmp_path_factory.getbasetemp()) as web:
        yield s3, web


@pytest.fixture
def urls_of(servers, tmp_path):
    """A file's URL on each server, where all else in the test's folder lies beside it."""
    s3, web = servers
    sent = {}

    def urls(path):
        for file in (file for file in tmp_path.rglob("*") if file.is_file()):
            if sent.get(file) != (content := file.read_bytes()):
                s3.fs.pipe_file(f"data/{file.relative_to(tmp_path.parent).as_posix()}", content)
                sent[file] = content
        return [f"{start}/{path.relative_to(tmp_path.parent).as_posix()}" for start in ("s3://data", web)]

    return urls


@pytest.fixture
def read(urls_of, seed):
    """`files.read`, which also asserts that each server gives the same values and labels."""

    def read_everywhere(path, **options):
        for url in urls_of(path) if seed < REMOTE_SEEDS else ():
            files.assert_same_input(url, path, **options)
        return files.read(path, **options)

    return read_everywhere
