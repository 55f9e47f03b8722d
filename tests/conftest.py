import gc
import io
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from PIL import Image

from torchfade.app.command.main import main

if "PYTEST_XDIST_WORKER" in os.environ:
    # Set before torch is imported, and inherited by the commands that tests start.
    os.environ["OMP_NUM_THREADS"] = "1"

# Each command that a test starts would compile the whole package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# With torch and matplotlib loaded, a full collection takes longer than most tests.
gc.set_threshold(50_000, 20, 20)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@dataclass
class Run:
    folder: Path
    status: int
    out: str
    err: str

    @property
    def result(self):
        return json.loads((self.folder / "result.json").read_text())


@pytest.fixture
def blank_figures(monkeypatch):
    """Build figures, but save a blank picture: drawing is most of a small job's time, and other tests look at it."""
    Image.new("RGB", (8, 8)).save(picture := io.BytesIO(), format="png")
    monkeypatch.setattr("torchfade.app.run.painter._render", lambda figure: {"png": picture.getvalue(), "pdf": b"%PDF"})


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command in this process. It must succeed, unless `status` says otherwise."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def run(*arguments, folder="run", status=0):
        place = f"hydra.{'sweep' if '-m' in arguments else 'run'}.dir={folder}"
        monkeypatch.setattr(sys, "argv", ["torchfade", *arguments, place])
        code, message = 0, ""
        try:
            main()
        except SystemExit as stop:
            code, message = (1, f"{stop.code}\n") if isinstance(stop.code, str) else (stop.code or 0, "")
        out, err = capsys.readouterr()
        assert code == status, err + message
        return Run(tmp_path / folder, code, out, err + message)

    return run
