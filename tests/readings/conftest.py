from textwrap import dedent

import pytest

from dsse_lib.readings.reader import read_with_account


@pytest.fixture
def read(tmp_path):
    """Read files given as text or bytes; `meters` is the text of the map."""

    def save(name, content):
        raw = content if isinstance(content, bytes) else dedent(content).lstrip("\n").encode()
        (tmp_path / name).write_bytes(raw)
        return tmp_path / name

    def read_files(*contents, meters=None, **options):
        paths = [save(f"export{k or ''}.csv", content) for k, content in enumerate(contents)]
        return read_with_account(paths, meters=meters and save("map.csv", meters), **options)

    return read_files
