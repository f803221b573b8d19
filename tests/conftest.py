import gc
import json
from types import SimpleNamespace

import pytest
from hypothesis import settings

from edp_gym.cli import main

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(100_000, 20, 100)  # compiling makes many objects, and collections walk them all


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder. Text is split at spaces; a list item is one argument."""
    monkeypatch.chdir(tmp_path)

    def run(text, *more):
        with pytest.raises(SystemExit) as stop:
            main([*text.split(), *map(str, more)])
        out, err = capsys.readouterr()
        result = SimpleNamespace(status=stop.value.code, out=out, err=err)
        result.json = json.loads(out) if "--json" in text and out else None
        return result

    return run


@pytest.fixture
def unbatched(monkeypatch):
    """Problems are enumerated as those are that are too large to batch."""
    monkeypatch.setattr("edp_gym.runtime.batching.lanes.MOST_WORK", 0)


@pytest.fixture(params=["batched", "unbatched"])
def either_route(request):
    if request.param == "unbatched":
        request.getfixturevalue("unbatched")
