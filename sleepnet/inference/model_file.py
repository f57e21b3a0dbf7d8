"""The model file: one zip of JSON, safetensors and plain files. It holds no code, and is never unpacked to disk."""

import json
import re
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from sleepnet import __version__
from sleepnet.core.epochs import RATE, Inputs
from sleepnet.core.errors import InputError
from sleepnet.core.stages import SCHEMES
from sleepnet.core.stored_names import built_in, built_in_names
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.kinds import refuse_other_kind
from sleepnet.io.outputs import check_output, writing
from sleepnet.io.versions import check_version
from sleepnet.stagers.protocol import Fitted, Parts, Variant

FORMAT_VERSION = 3
_MANIFEST, _ARRAYS = "manifest.json", "arrays.safetensors"
_PLAIN_NAME = re.compile(r"\w[\w.-]*")
_MAX_BYTES, _MAX_MANIFEST_BYTES, _MAX_FILES, _MAX_GROWTH = 2**30, 2**24, 100, 20
_LIBRARIES = ("numpy", "torch", "onnxruntime", "scikit-learn")


def _version(model: TrainedModel, parts: Parts) -> int:
    """The oldest that will do, so that an older sleepnet opens what it stages rightly and refuses the rest."""
    stands_in = any(variant.causal_variant for variant in model.fitted.variants.values())
    return max(parts.version, model.inputs.format_version, 2 if stands_in else 1)


def save_model(model: TrainedModel, path: Path) -> None:
    check_output(path)
    parts = model.fitted.stager.save()
    manifest = {
        "format_version": _version(model, parts),
        "scheme": model.scheme.name,
        "classes": model.classes,
        "channels": model.inputs.kinds,
        "rate": RATE,
        "preprocessing": model.inputs.to_json(),
        "microvolts": model.microvolts,
        "method": model.method,
        "training": model.training,
        "finetuning": model.finetuning,
        "stager": {"kind": model.fitted.stager.kind, "settings": parts.settings},
        "default": model.fitted.default,
        "variants": {name: variant.to_json() for name, variant in model.fitted.variants.items()},
        "libraries": {"sleepnet": __version__} | {name: metadata.version(name) for name in _LIBRARIES if _has(name)},
    }
    arrays = safetensors.numpy.save({name: np.array(value, order="C") for name, value in parts.arrays.items()})
    with writing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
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


def _model(manifest: dict[str, Any], files: dict[str, bytes]) -> TrainedModel:
    scheme, kind = SCHEMES[manifest["scheme"]], manifest["stager"]["kind"]
    if kind not in built_in_names("stager"):
        raise ValueError("its kind of stager is unknown")
    parts = Parts(manifest["stager"]["settings"], safetensors.numpy.load(files.pop(_ARRAYS)), files)
    stager = built_in("stager", kind).load(parts, scheme)
    variants = {name: Variant.from_json(values, len(scheme.classes)) for name, values in manifest["variants"].items()}
    named = {manifest["default"], *filter(None, (variant.causal_variant for variant in variants.values()))}
    if not named <= set(variants) or "name" not in manifest["method"]:
        raise ValueError("its manifest is incomplete")
    return TrainedModel(
        scheme,
        Inputs.from_json(manifest["preprocessing"]),
        Fitted(stager, variants, manifest["default"]),
        manifest["method"],
        manifest["training"],
        manifest["microvolts"],
        tuple(manifest["finetuning"]),
    )


def read_model(path: Path) -> TrainedModel:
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
