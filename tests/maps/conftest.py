import shutil
from types import SimpleNamespace

import pytest

from onboard.cli.main import main
from tests.maps.flights import FIRST, frames_of, mapped


@pytest.fixture(scope="session")
def history(tmp_path_factory):
    """The folder of a map of the first flight. Leave it as it is."""
    folder = tmp_path_factory.mktemp("history")
    mapped(folder, frames_of(FIRST))
    return folder


@pytest.fixture
def own_map(history, tmp_path):
    return shutil.copytree(history, tmp_path / "map")


@pytest.fixture
def run(capsys):
    """The command in this process, which spares the second that Python takes to start."""

    def running(*words):
        code = main(list(map(str, words)))
        out, err = capsys.readouterr()
        return SimpleNamespace(returncode=code, stdout=out, stderr=err)

    return running
