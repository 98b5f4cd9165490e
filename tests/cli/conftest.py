import json
from typing import NamedTuple

import numpy as np
import pytest

from jaxout._cli.entry import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def jaxout(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        try:
            status = main([*command.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    """Writes columns as a CSV file."""

    def write(name, **columns):
        rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        lines = [",".join(map(str, row)) + "\n" for row in (columns, *rows)]
        (tmp_path / name).write_text("".join(lines), encoding="utf-8")

    return write


@pytest.fixture
def noise():
    """Two rows of 1,000 standard normal values; one length keeps compilations few."""
    return np.random.default_rng(1).normal(size=(2, 1000))
