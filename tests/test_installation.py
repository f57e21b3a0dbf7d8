"""The wheel is complete, and works away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_file_and_runs_a_sweep(adults, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("sleepnet", "conf"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {file.relative_to(source).as_posix() for file in source.rglob("*") if file.is_file()}
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert {name if name.startswith("sleepnet/") else f"sleepnet/{name}" for name in expected} <= set(
            wheel.namelist()
        )
        wheel.extractall(site)

    sweep = ["train", "-m", f"dataset.root={adults}", "model=index", "folds=none", "scheme=two,three", "out=sweep"]
    script = f"import sleepnet.conf, sleepnet.cli.main as m; print(sleepnet.conf.__file__); exit(m.main({sweep}))"
    environment = os.environ | {"PYTHONPATH": str(site), "PYTHONIOENCODING": "utf-8"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(site))
    assert len(list(tmp_path.glob("sweep/*/report.html"))) == 2
