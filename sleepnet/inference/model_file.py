"""The model file: one zip of JSON, safetensors and plain files. It holds no code, and is never unpacked to disk."""

import json
import re
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
import safetensors.numpy

from sleepnet import __version__
from sleepnet.core.epochs import RATE, Inputs
from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding
from sleepnet.core.stages import SCHEMES
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.kinds import refuse_other_kind
from sleepnet.io.outputs import replacing, writing
from sleepnet.io.versions import check_version
from sleepnet.stagers.ensemble import BLEND
from sleepnet.stagers.protocol import Fitted, Parts

FORMAT_VERSION = 3
_MANIFEST, _ARRAYS = "manifest.json", "arrays.safetensors"
_PLAIN_NAME = re.compile(r"\w[\w.-]*")
_MAX_BYTES, _MAX_MANIFEST_BYTES, _MAX_FILES, _MAX_GROWTH = 2**30, 2**24, 1000, 20
_LIBRARIES = ("numpy", "torch", "onnxruntime", "scikit-learn")


class _Step(msgspec.Struct):
    """What is read of a fine-tuning step."""

    method: str
    recording: str
    seconds: list[tuple[float, float]]
    epochs: dict[str, int]
    findings: tuple[Finding, ...] = ()


class _Training(msgspec.Struct):
    """What is read of the training summary."""

    simulated: bool
    subjects: int | None
    epochs: dict[str, int]
    fingerprints: list[str]
    age_years: tuple[float, float] | None = None
    simulated_share: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None


class _Method(msgspec.Struct):
    name: str
    kind: str


class _About(msgspec.Struct):
    """The shape of what a manifest says about a model, so that a fault shows on loading and not in a report."""

    method: _Method
    training: _Training
    microvolts: bool | None
    finetuning: list[_Step]


def save_model(model: TrainedModel, path: Path, *, guarded: bool = True) -> None:
    """Write a model file, whole or not at all. Unless ``guarded``, it replaces any file without a backup."""
    parts = model.fitted.save()
    manifest = {
        # The oldest that will do, so that an older sleepnet opens what it stages rightly and refuses the rest.
        "format_version": max(parts.version, model.inputs.format_version),
        "scheme": model.scheme.name,
        "classes": model.classes,
        "channels": model.inputs.kinds,
        "rate": RATE,
        "preprocessing": model.inputs.to_json(),
        "microvolts": model.microvolts,
        "method": model.method,
        "training": model.training,
        "finetuning": model.finetuning,
        **parts.settings,
        "libraries": {"sleepnet": __version__} | {name: metadata.version(name) for name in _LIBRARIES if _has(name)},
    }
    arrays = safetensors.numpy.save({name: np.array(value, order="C") for name, value in parts.arrays.items()})
    with (writing if guarded else replacing)(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in {
            _MANIFEST: json.dumps(manifest, indent=1).encode(),
            _ARRAYS: arrays,
            **parts.files,
        }.items():
            archive.writestr(zipfile.ZipInfo(name), content)


def _has(distribution: str) -> bool:
    return next(iter(metadata.distributions(name=distribution)), None) is not None


def _contents(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        if len(members) > _MAX_FILES or size > min(_MAX_BYTES, _MAX_GROWTH * path.stat().st_size + 2**20):
            raise ValueError(f"it would unpack to {size / 2**20:,.0f} MB in {len(members)} files")
        for member in members:
            if not _PLAIN_NAME.fullmatch(member.filename):
                raise ValueError(f"it holds the path {member.filename[:60]!r}")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is compressed in an unknown way")
        if _MANIFEST not in archive.namelist() or archive.getinfo(_MANIFEST).file_size > _MAX_MANIFEST_BYTES:
            raise ValueError(f"it has no proper {_MANIFEST}")
        contents = {}
        for member in members:
            with archive.open(member) as file:  # a bounded read, whatever the stream would yield
                contents[member.filename] = file.read(member.file_size + 1)
        return contents


def _blend_as_ensemble(parts: Parts) -> Parts:
    """Rewrite a blend of version 2, which could only join one model with YASA's classifier, as an ensemble."""
    manifest, prior = parts.settings, "pretrained"
    blend, variants = manifest["stager"]["settings"], manifest["variants"]

    def member(name: str, kind: str, weight: float, default: str, names: list[str], about: object) -> dict[str, Any]:
        fitted = {
            "stager": {"kind": kind, "settings": blend["prior" if name == prior else "own"]},
            "default": default,
            "variants": {one: variants[one] for one in names},
        }
        return {
            "name": name,
            "scheme": manifest["scheme"],
            "weight": weight,
            "inputs": None,
            "about": about,
            "fitted": fitted,
        }

    own_variants = [name for name in variants if name not in (prior, BLEND)]
    members = [
        member("own", blend["kind"], 1 - blend["weight"], blend["default"], own_variants, {}),
        member(prior, prior, blend["weight"], prior, [prior], {"method": {"name": prior, "kind": prior}}),
    ]
    return Parts(
        manifest | {"stager": {"kind": "ensemble", "settings": {"pooling": BLEND, "members": members}}},
        parts.under("own.").prefixed("0.").arrays | parts.under("prior.").prefixed("1.").arrays,
        {f"{int(name.startswith('YASA'))}.{name}": file for name, file in parts.files.items()},
    )


def _check_about(model: TrainedModel) -> None:
    msgspec.convert(model, _About, from_attributes=True)
    for member in model.members:
        _check_about(member)


def _model(manifest: dict[str, Any], files: dict[str, bytes]) -> TrainedModel:
    scheme, parts = SCHEMES[manifest["scheme"]], Parts(manifest, safetensors.numpy.load(files.pop(_ARRAYS)), files)
    model = TrainedModel(
        scheme,
        Inputs.from_json(manifest["preprocessing"]),
        Fitted.load(_blend_as_ensemble(parts) if manifest["stager"]["kind"] == BLEND else parts, scheme),
        manifest["method"],
        manifest["training"],
        manifest["microvolts"],
        tuple(manifest["finetuning"]),
    )
    _check_about(model)
    return model


def read_model(path: Path) -> TrainedModel:
    """Read a model file of any version so far. Raise `InputError` if it is damaged or is something else."""
    try:
        files = _contents(path)
        manifest = json.loads(files.pop(_MANIFEST))
        check_version(path, "model file", manifest.get("format_version"), FORMAT_VERSION)
        return _model(manifest, files)
    except Exception as error:  # zip, JSON, safetensors, ONNX and XGBoost each have errors of their own
        if isinstance(error, InputError) and str(path) in str(error):
            raise
        refuse_other_kind(path, "model")
        cause = f"it lacks {error}" if isinstance(error, KeyError) else (str(error).splitlines() or [""])[0][:160]
        raise InputError(
            f"{path} is damaged, or is not a sleepnet model file ({cause}). Copy or export it again."
        ) from error
