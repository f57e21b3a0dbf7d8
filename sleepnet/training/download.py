"""Fetching published weights, checking them, and converting them once into a model file in the cache."""

from __future__ import annotations

import hashlib
import io
import logging
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sleepnet.core.errors import InputError
from sleepnet.core.progress import detail, progress_bar
from sleepnet.core.stages import SCHEMES
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.inference.model import Model
from sleepnet.inference.model_file import save_model
from sleepnet.inference.published import ROBUSTSLEEPNET, USLEEP, as_published, downloaded_file
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.scoring import read_scoring
from sleepnet.stagers.robustsleepnet.stager import RobustSleepNetStager
from sleepnet.stagers.usleep import GRAPHS, USleepStager

_COMMIT = "c8ff3f6f857299eb2bf2e9400483084d5ecd4106"
ROBUSTSLEEPNET_URL = f"https://raw.githubusercontent.com/Dreem-Organization/RobustSleepNet/{_COMMIT}"
# By the cohort that it left out: each network's folder, and the SHA-256 of its file.
NETWORKS = {
    "sleep_edf": (
        "0dfcee73-055a-4c4d-929c-8fdf630e14f1",
        "f25df5e1efc3c43ef1d487f03b3430ef691070bb58fca78b560150e23f63fe0a",
    ),
    "mass": (
        "415fe39c-0729-41b6-bf8a-a04570042f5c",
        "e92df6faeb56fe36367918a1330a2edb648aa0ad8cbac7d67a59b02f941d4189",
    ),
    "dodh": (
        "fdbd193a-0408-4fc8-9a6a-a18351459512",
        "07ed101eb18e0bff0d72f5f547e261edc5cc4bf7c7de41fe1d5d7f9d96c4a9f7",
    ),
    "mesa": (
        "e5844e92-6b9b-4033-8362-2f139c7bab0e",
        "97d86e0c2c1dd6628205a5ea5727800124b9bb60d3978acf8e87d702f491c3b1",
    ),
    "dodo": (
        "a2eb4aed-90de-4968-8535-a424588c0dfa",
        "e79d91595e25feece64348a1e3ca537529e0a3a28a5eaecfacfdb5ed68a13eb0",
    ),
    "shhs": (
        "8f1969fa-0f79-426e-aaa5-7ab3a076a215",
        "5326139c6d03a5c3e1bfc6f508975ae1904e9456df8a808fcd23611c9a786586",
    ),
    "mros": (
        "be685bd5-eaab-4c22-b2e6-c487ecc8773c",
        "ba5c89d648257526f6f80cdc0f7bee00964bb02c9e3a0355f2ebefac683620e1",
    ),
}
_LICENCE_SHA256 = "f67203615287bfa9c0fc2f65a4e380a2e7ec91413a757d326f79a7bdda99ba2d"
USLEEP_REPOSITORY = "pzerr/NIDRA_models"
_TIMEOUT_SECONDS = 30


def _is_address(origin: str) -> bool:
    return origin.startswith(("http://", "https://"))


def _fetched(address: str, sha256: str | None) -> bytes:
    import pooch

    pooch.get_logger().setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        try:
            downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
            return Path(pooch.retrieve(address, sha256, "file", folder, downloader=downloader)).read_bytes()
        except ValueError:
            problem = "is cut off or altered: it is not the file that was published"
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            problem = f"could not be fetched ({f'HTTP status {status}' if status else type(error).__name__})"
    raise InputError(f"{address} {problem}. Nothing was kept. Try again, or give a copy of the files with --from DIR.")


def _published_file(origin: str, name: str, sha256: str | None) -> bytes:
    """Read a file from an address or a folder. One whose ``sha256`` is known must have it."""
    if _is_address(origin):
        return _fetched(f"{origin.rstrip('/')}/{name}", sha256)
    if not (file := Path(origin).expanduser() / name).is_file():
        raise InputError(f"{file} does not exist. Give --from the folder that holds {name.split('/')[0]}.")
    content = file.read_bytes()
    if sha256 and hashlib.sha256(content).hexdigest() != sha256:
        raise InputError(f"{file} is cut off or altered: it is not the file that was published. Copy it again.")
    return content


def _robustsleepnet(origin: str | None) -> TrainedModel:
    origin, archives = origin or ROBUSTSLEEPNET_URL, {}
    with progress_bar("Fetching RobustSleepNet", len(NETWORKS)) as advance:
        for cohort, (folder, sha256) in NETWORKS.items():
            archives[cohort] = _published_file(origin, f"pretrained_model/{folder}/best_model.gz", sha256)
            advance()
    # Git on Windows changes the line ends of a text file, so a copied licence is taken as it is.
    licence = _published_file(origin, "LICENSE", _LICENCE_SHA256 if _is_address(origin) else None)

    import torch

    from sleepnet.nn.robustsleepnet import RobustSleepNet

    networks = {}
    for cohort, content in archives.items():
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            state = archive.extractfile("state.torch").read()  # type: ignore[union-attr]
        tensors = torch.load(io.BytesIO(state), map_location="cpu", weights_only=True)
        networks[cohort] = RobustSleepNet.from_published(tensors).arrays()
    return as_published(ROBUSTSLEEPNET, RobustSleepNetStager(SCHEMES["five"], networks, licence).fitted())


def _from_hub(name: str) -> bytes:
    from huggingface_hub import hf_hub_download

    with tempfile.TemporaryDirectory() as folder:
        try:
            return Path(hf_hub_download(USLEEP_REPOSITORY, name, local_dir=folder)).read_bytes()
        except Exception as error:  # the hub's client raises its HTTP library's errors beside its own
            raise InputError(
                f"{name} could not be fetched from {USLEEP_REPOSITORY} on Hugging Face ({type(error).__name__}). "
                f"Try again, or put {' and '.join(GRAPHS)} in a folder and give --from DIR."
            ) from error


def _check_on_simulated_night(model: TrainedModel) -> None:
    """Raise unless it finds most of a simulated adult's wake and deep sleep, as a wrong order of stages would not."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (night,) = simulate_cohort(Path(folder), "adult", subjects=1, hours=2.0, seed=11)
        staged, truth = Model(**vars(model)).stage(night).stages, read_scoring(night).stages
    for stage, accepted in (("W", ("W", "N1")), ("N3", ("N2", "N3"))):
        if (share := np.isin(staged[truth == stage], accepted).mean()) < 0.5:
            raise ValueError(f"it calls only {share:.0%} of a simulated night's {stage} {' or '.join(accepted)}")


def _usleep(origin: str | None) -> TrainedModel:
    graphs = {name: _published_file(origin, name, None) if origin else _from_hub(name) for name in GRAPHS}
    for name, content in graphs.items():
        detail(f"{name} has the SHA-256 {hashlib.sha256(content).hexdigest()}.")
    stager = USleepStager(SCHEMES["five"], graphs)
    model = as_published(USLEEP, stager.fitted())
    try:
        stager.check()
        _check_on_simulated_night(model)
    except Exception as error:  # ONNX Runtime has errors of its own
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"The files from {origin or USLEEP_REPOSITORY} do not work as U-Sleep should ({cause}). Nothing was kept. "
            "Copy them again, or use the model ensemble."
        ) from error
    return model


DOWNLOADS: dict[str, Callable[[str | None], TrainedModel]] = {ROBUSTSLEEPNET: _robustsleepnet, USLEEP: _usleep}


def download(name: str, origin: str | Path | None = None) -> Path:
    """Fetch a published network, check it, and put it in the cache, whole or not at all.

    Parameters
    ----------
    name : {"robustsleepnet", "usleep"}
    origin : path or str, optional
        A folder, or the address of a mirror, that holds the files as their publisher lays them out.

    Returns
    -------
    Path
        The converted model file.
    """
    if name not in DOWNLOADS:
        raise InputError(f"There is no download '{name}'. Choose one of: {', '.join(DOWNLOADS)}.")
    file = downloaded_file(name)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=file.parent).close()
    except OSError as error:
        raise InputError(
            f"{file.parent} cannot be written ({error.strerror}). Set SLEEPNET_CACHE to another folder."
        ) from error
    save_model(DOWNLOADS[name](None if origin is None else str(origin)), file, guarded=False)
    return file
