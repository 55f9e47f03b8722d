"""The installed package, away from the source tree."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT


def call(*command, cwd, **options):
    return subprocess.run(command, cwd=cwd, check=True, capture_output=True, text=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_runs_from_an_empty_folder(route, tmp_path):
    source, site, empty = tmp_path / "source", tmp_path / "site", tmp_path / "empty"
    for name in ("torchfade", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation", "--no-index")
    if route == "wheel":
        call(*pip, "wheel", *offline, str(source), cwd=tmp_path)
        package = str(next(tmp_path.glob("*.whl")))
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
        for step in (("init",), ("add", "."), (*identity, "commit", "-m", "Test")):
            call("git", *step, cwd=source)
        package = f"git+{source.as_uri()}"
    call(*pip, "install", *offline, "--target", str(site), package, cwd=tmp_path)
    shipped = {path.relative_to(source) for path in (source / "torchfade").rglob("*.*")}
    assert shipped <= {path.relative_to(site) for path in site.rglob("*.*")}
    empty.mkdir()
    installed = {"cwd": empty, "env": {**os.environ, "PYTHONPATH": str(site)}}
    assert str(site) in call(sys.executable, "-c", "import torchfade; print(torchfade.__file__)", **installed).stdout
    assert "paper/table1" in call(sys.executable, "-m", "torchfade", "--help", **installed).stdout
    # The whole default job runs once; the other route differs only in how the files got there.
    done = call(str(site / "bin" / "torchfade"), *(["paths=10000"] if route == "git" else []), **installed)
    result = json.loads(next(empty.rglob("result.json")).read_text())
    assert 1e-13 < result["probability"][-1] < 1e-11 and not result["warnings"] and "Compiling" not in done.stderr
