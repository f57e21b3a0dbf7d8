import lzma
import shutil
import tarfile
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


@pytest.fixture(scope="session")
def v2(tmp_path_factory):
    """A folder with the ``models`` and the ``cohort`` of 0.2.0, unpacked."""
    folder = tmp_path_factory.mktemp("v2")
    with tarfile.open(V1.with_name("v2") / "packed.tar.xz") as archive:
        archive.extractall(folder, filter="data")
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
