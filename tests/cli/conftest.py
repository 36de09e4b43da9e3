import json
from types import SimpleNamespace

import pytest

from seqdesign.cli.main import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The command, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def call(*words, code=0):
        found = main(list(map(str, words)))
        out, err = capsys.readouterr()
        assert found == code, err
        return SimpleNamespace(out=out, err=err, data=json.loads(out) if "--json" in words else None)

    return call
