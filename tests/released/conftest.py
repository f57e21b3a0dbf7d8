import lzma
import shutil
from pathlib import Path

import pytest

V1 = Path(__file__).parent / "v1"


@pytest.fixture(scope="session")
def released_models(tmp_path_factory):
    """The folder of model files, with the large one unpacked."""
    folder = shutil.copytree(V1 / "models", tmp_path_factory.mktemp("released") / "models")
    for packed in folder.glob("*.xz"):
        packed.with_suffix("").write_bytes(lzma.decompress(packed.read_bytes()))
    return folder


@pytest.fixture
def restored(tmp_path, monkeypatch):
    """Put a stored folder beside its cohort in the working folder, as if it had been written there."""

    def restore(name):
        shutil.copytree(V1 / "cohort", tmp_path / "cohort")
        folder = shutil.copytree(V1 / name, tmp_path / name)
        for path in [*folder.glob("*.json"), *folder.glob("*.yaml")]:
            text = path.read_text(encoding="utf-8")
            path.write_text(text.replace("/study", tmp_path.resolve().as_posix()), encoding="utf-8")
        return folder

    monkeypatch.chdir(tmp_path)
    return restore
