import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sleepnet
from sleepnet import InputError
from tests.support import leads_of, write_edf


def rewritten(source, target, **changes):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in ({name: old.read(name) for name in old.namelist()} | changes).items():
            if content is not None:
                new.writestr(name, content)
    return target


def manifest_of(file):
    with zipfile.ZipFile(file) as archive:
        return json.loads(archive.read("manifest.json"))


def test_it_holds_plain_data_and_survives_being_saved_again(model_file, model, night, tmp_path):
    with zipfile.ZipFile(model_file) as archive:
        assert archive.namelist() == ["manifest.json", "arrays.safetensors", "encoder.onnx", "classifiers.onnx"]
    manifest = manifest_of(model_file)
    assert (manifest["format_version"], manifest["scheme"], manifest["preprocessing"]["eeg"]) == (1, "five", "F3-C3")
    assert "adult" not in json.dumps(manifest)  # no subject, file or folder is named
    model.save(tmp_path / "again.sleepnet")
    again = sleepnet.load_model(tmp_path / "again.sleepnet")
    np.testing.assert_array_equal(again.stage(night).probabilities, model.stage(night).probabilities)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"encoder.onnx": None}, "lacks a graph"),
        ({"encoder.onnx": b"no graph"}, "damaged"),
        ({"arrays.safetensors": b"\x80\x04K\x01."}, "damaged"),
        ({"manifest.json": b"[]"}, "damaged"),
        ({"../outside.txt": b""}, r"holds the path '\.\./outside"),
        ({"padding": bytes(60_000_000)}, "would unpack to"),
    ],
)
def test_damage_is_named(model_file, tmp_path, changes, message):
    with pytest.raises(InputError, match=f"bad.sleepnet.*{message}"):
        sleepnet.load_model(rewritten(model_file, tmp_path / "bad.sleepnet", **changes))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("training", []),
        ("training", {"simulated": False, "subjects": 3, "epochs": {}, "fingerprints": None}),
        ("training", {"simulated": False, "subjects": 3, "epochs": {}, "fingerprints": [], "age_years": ["5"]}),
        ("finetuning", [{"method": "default"}]),
        ("finetuning", [{"method": "default", "recording": "a", "seconds": [[0]], "epochs": {}}]),
        ("method", {"name": ["compact"], "kind": "network"}),
        ("microvolts", "yes"),
        ("variants", {}),
        ("preprocessing", {"eeg": ["C3"]}),
    ],
)
def test_a_malformed_manifest_is_refused_on_loading(model_file, tmp_path, key, value):
    manifest = json.dumps(manifest_of(model_file) | {key: value})
    with pytest.raises(InputError, match=r"bad\.sleepnet is damaged"):
        sleepnet.load_model(rewritten(model_file, tmp_path / "bad.sleepnet", **{"manifest.json": manifest}))


def test_a_newer_format_is_refused_by_name(model_file, tmp_path):
    newer = json.dumps(manifest_of(model_file) | {"format_version": 99})
    with pytest.raises(InputError, match=r"new\.sleepnet is a model file of format version 99.*Upgrade"):
        sleepnet.load_model(rewritten(model_file, tmp_path / "new.sleepnet", **{"manifest.json": newer}))


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_a_cut_or_changed_file_is_refused_or_unharmed(model_file, model, tmp_path_factory, place, cut):
    content, path = bytearray(model_file.read_bytes()), tmp_path_factory.getbasetemp() / "mutated.sleepnet"
    content[int(place * len(content))] ^= 0x55
    path.write_bytes(content[: int(place * len(content))] if cut else content)
    try:
        found = sleepnet.load_model(path).fitted.stager.save()
    except InputError:
        return
    assert found.files == model.fitted.stager.graphs and found.settings == model.fitted.stager.save().settings


def test_a_patients_name_and_birth_date_reach_no_output(night, tmp_path, cli):
    signals = dict(zip(("EEG F3", "EEG C3"), leads_of(night)[:, : 256 * 1800], strict=True))
    named = write_edf(tmp_path / "bed4.edf", signals, stages=sleepnet.read_scoring(night).stages[:60])
    content = named.read_bytes()
    named.write_bytes(content[:8] + b"H123 F 02-MAY-2019 Quillfeather".ljust(80) + content[88:])
    out = tmp_path / "out"
    outcomes = [
        cli("inspect", named),
        cli("finetune", "pretrained", named, "--no-labels", "--out", out / "own.sleepnet"),
        cli("stage", out / "own.sleepnet", named, "--out", out / "stages.edf", "--report", out / "page.html"),
    ]
    assert [outcome.status for outcome in outcomes] == [0, 0, 0]
    written = repr(outcomes).encode() + b"".join(file.read_bytes() for file in out.iterdir())
    assert not [secret for secret in (b"Quillfeather", b"MAY-2019", b"2019-05") if secret in written]


def test_saving_replaces_no_recording_and_moves_other_files_aside(model, night, tmp_path):
    recording, notes = tmp_path / "night.edf", tmp_path / "notes.sleepnet"
    recording.write_bytes(night.read_bytes())
    notes.write_text("mine")
    with pytest.raises(InputError, match="recording"):
        model.save(recording)
    with pytest.warns(sleepnet.SleepnetWarning, match="backup"):
        model.save(notes)
    assert recording.read_bytes() == night.read_bytes()
    assert (tmp_path / "notes.backup-1.sleepnet").read_text() == "mine"


def test_a_recording_in_a_models_place_is_named(night):
    with pytest.raises(InputError, match="is a recording, not a model"):
        sleepnet.load_model(night)
