"""Reading the classifiers out of the installed ``yasa`` package, which is neither imported nor unpickled."""

import hashlib
import zlib
from functools import cache
from importlib import metadata, util
from pathlib import Path

from sleepnet.errors import InputError
from sleepnet.stagers.pretrained.trees import Trees

STAGES = ("N1", "N2", "N3", "REM", "W")  # the order of the classifiers' outputs
_SHA256 = {
    "eeg": "330c1afdc86396e0b6d9f1294d4c4796beb5f7e7cd38be424c10feae98867e31",
    "eeg+eog": "86d726a3e6aa6195197ffbc9765f5e194c74358295ef331998c21f8badcebcc3",
    "eeg+emg": "9771995bcf7d1c90456986fbf9f991a5b5e8fe68cf0a8c410ec38ad3615a3c78",
    "eeg+eog+emg": "3d27d440c94c61d8013c81c91693ad88810af2ddae85b62f4bc797f6e2464beb",
}
CLASSIFIERS = tuple(_SHA256)  # named for the signals that they read
_WAY_OUT = 'Install it with: pip install --force-reinstall --no-deps "yasa==0.8.1"'


def _folder() -> Path:
    found = util.find_spec("yasa")
    if found is None or found.origin is None:
        raise InputError(f"The pretrained model's weights come from the yasa package, which is missing. {_WAY_OUT}")
    return Path(found.origin).parent / "classifiers"


def checked_file(classifier: str) -> bytes:
    path = _folder() / f"clf_{classifier}_lgb_0.5.0.joblib"
    content = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(content).hexdigest() != _SHA256[classifier]:
        raise InputError(f"{path} is missing, damaged, or not the classifier that yasa 0.8.1 published. {_WAY_OUT}")
    return content


@cache
def published_trees(classifier: str) -> Trees:
    """The file is a compressed pickle, in which LightGBM's own description of the trees lies as plain text."""
    content = zlib.decompress(checked_file(classifier))
    return Trees.from_text(content[content.index(b"tree\nversion=") : content.index(b"end of trees")])


def licence() -> bytes:
    """YASA's copyright notice, which has to go wherever its weights do."""
    files = [file for file in metadata.files("yasa") or [] if file.name.startswith("LICENSE")]
    if not files:
        raise InputError(f"The yasa package lacks its licence, which a model file with its weights needs. {_WAY_OUT}")
    return files[0].read_binary()
