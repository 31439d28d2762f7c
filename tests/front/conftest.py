import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

import relaycancel
from relaycancel.cli import main

EXAMPLES = Path(relaycancel.__file__).parent / "examples"


class Answer(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        """Strictly one object: no second value, no NaN and no Infinity."""
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capfd.readouterr()
        status = main([str(word) for word in words])
        return Answer(status, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def example():
    return lambda name: EXAMPLES / f"{name}.toml"


@pytest.fixture(scope="session")
def prebuilt(tmp_path_factory, example):
    """An example's folder, built once for each set of overrides. Do not change it."""
    folders = {}

    def folder(name, *overrides):
        if (name, overrides) not in folders:
            home = tmp_path_factory.mktemp(name) / "out"
            folders[name, overrides] = relaycancel.build(example(name), home, overrides).folder
        return folders[name, overrides]

    return folder


@pytest.fixture
def built(prebuilt, tmp_path):
    """A copy of the same, whose path has a space in it."""
    return lambda *key: Path(shutil.copytree(prebuilt(*key), tmp_path / "the build"))


@pytest.fixture
def contents():
    def read(folder):
        files = (path for path in Path(folder).rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

    return read


@pytest.fixture
def needs():
    def check(*tools):
        if missing := [tool for tool in tools if not shutil.which(tool)]:
            pytest.skip(f"needs {', '.join(missing)}")

    return check
