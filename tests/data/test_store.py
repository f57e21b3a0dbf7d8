import json
import os
import shutil
import stat
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from sleepnet.core.epochs import Epochs, Inputs, Signal
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.signal_kinds import KINDS, Kind
from sleepnet.core.stages import SCHEMES
from sleepnet.data import night as night_files
from sleepnet.data import store
from sleepnet.data.dataset import Dataset
from sleepnet.data.store import prepare_cohort
from tests.support import write_edf

STAGES = ["W", "N1", "N2", "N3", "REM", "W"]


def eeg(seed, epochs=6):
    """Noise that falls with frequency, as EEG does. White noise would be flagged."""
    return lfilter([1], [1, -0.96], np.random.default_rng(seed).normal(0, 5, 256 * 30 * epochs))


@pytest.fixture
def dataset(tmp_path):
    (tmp_path / "cohort").mkdir()
    for seed, name in enumerate("ab"):
        write_edf(tmp_path / "cohort" / f"{name}.edf", {"EEG F3-C3": eeg(seed)}, stages=STAGES)
    return Dataset(root=tmp_path / "cohort", store=tmp_path / "store")


def entries(dataset):
    return [path for path in dataset.store.iterdir() if path.is_dir()]


def test_a_second_run_reads_no_recording_and_the_store_is_private(dataset, monkeypatch):
    first = prepare_cohort(dataset, Inputs())
    monkeypatch.setattr(store, "open_recording", None)
    second = prepare_cohort(dataset, Inputs())
    np.testing.assert_array_equal(first[1].epochs.eeg.samples, second[1].epochs.eeg.samples)
    assert second[0].scoring.stages.tolist() == STAGES
    assert sorted(path.name for path in dataset.root.iterdir()) == ["a.edf", "b.edf"]
    assert os.name == "nt" or stat.S_IMODE(dataset.store.stat().st_mode) == 0o700


def test_a_changed_file_or_setting_refreshes_the_store(dataset):
    before, path = prepare_cohort(dataset, Inputs())[0], dataset.root / "a.edf"
    old, state = np.array(before.epochs.eeg.samples), path.stat()
    write_edf(path, {"EEG F3-C3": eeg(9)}, stages=STAGES[::-1])
    os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))
    after = prepare_cohort(dataset, Inputs())[0]
    assert after.scoring.stages.tolist() == STAGES[::-1] and not np.allclose(after.epochs.eeg.samples, old)
    assert len(entries(dataset)) == 2
    assert (
        prepare_cohort(dataset, Inputs.of(band=(8, 12)))[0].epochs.eeg.samples.std()
        < after.epochs.eeg.samples.std() / 2
    )


def test_a_full_disk_leaves_nothing_and_a_damaged_entry_is_made_again(dataset, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(night_files, "write_json", full)
        prepare_cohort(dataset, Inputs())
    assert entries(dataset) == []
    whole = np.array(prepare_cohort(dataset, Inputs())[0].epochs.eeg.samples)
    for entry in entries(dataset):
        os.truncate(entry / "samples_0.npy", 1000)
    np.testing.assert_array_equal(prepare_cohort(dataset, Inputs())[0].epochs.eeg.samples, whole)


def test_worker_processes_give_the_same_epochs(dataset, tmp_path, monkeypatch):
    alone = prepare_cohort(dataset, Inputs())
    monkeypatch.setattr(store, "_BYTES_WORTH_PROCESSES", 0)
    monkeypatch.setattr(store, "available_cores", lambda: 2)
    together = prepare_cohort(Dataset(root=dataset.root, store=tmp_path / "other"), Inputs())
    np.testing.assert_array_equal(together[1].epochs.eeg.samples, alone[1].epochs.eeg.samples)


def test_the_disk_needed_is_known_beforehand_and_too_little_is_refused(dataset, monkeypatch):
    needed = []
    with monkeypatch.context() as patch:
        patch.setattr(store, "_check_disk", lambda _, size, *rest: needed.append(size))
        prepare_cohort(dataset, Inputs())
    used = sum(path.stat().st_size for path in dataset.store.rglob("*") if path.is_file())
    assert used <= needed[0] <= 1.25 * used
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=used // 2))
    prepare_cohort(dataset, Inputs())  # what is ready needs no more
    with pytest.raises(InputError, match=r"Preparing 2 recordings takes about 1 MB .* dataset.store=DIR"):
        prepare_cohort(dataset, Inputs.of(band=(1, 30)))


def test_after_a_kill_only_the_unfinished_recording_is_prepared(dataset, capsys):
    whole = [np.array(night.epochs.eeg.samples) for night in prepare_cohort(dataset, Inputs())]
    finished, killed = entries(dataset)
    written = (finished / "night.json").stat().st_mtime_ns
    (killed / "night.json").unlink()
    killed.rename(killed.with_suffix(".part"))
    again = prepare_cohort(dataset, Inputs())
    assert "Preparing 1 recording (1 more is ready)" in capsys.readouterr().err
    assert set(entries(dataset)) == {finished, killed} and (finished / "night.json").stat().st_mtime_ns == written
    np.testing.assert_array_equal([night.epochs.eeg.samples for night in again], whole)


def test_a_new_kind_of_signal_needs_only_its_line_in_the_table(tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "airflow", Kind("airflow", labels="flow"))
    breath = np.sin(2 * np.pi * 0.25 * np.arange(256 * 180) / 256)
    write_edf(tmp_path / "a.edf", {"EEG F3-C3": eeg(0), "Nasal Flow": 50 * breath}, stages=STAGES)
    write_edf(tmp_path / "b.edf", {"EEG F3-C3": eeg(1)}, stages=STAGES)
    inputs = Inputs((*Inputs().signals, Signal("breathing", "airflow", band=(None, 3), rate=10, required=False)))
    assert Inputs.from_json(json.loads(json.dumps(inputs.to_json()))) == inputs
    has, lacks = (night.epochs for night in prepare_cohort(Dataset(root=tmp_path), inputs))
    (trace,) = has.traces["breathing"]
    assert trace.derivation == "Nasal Flow" and lacks.traces["breathing"] == () and lacks.usable.all()
    np.testing.assert_allclose(
        trace.samples[2, :280], 50 * np.sin(2 * np.pi * 0.25 * (60 + np.arange(280) / 10)), atol=3
    )
    assert Epochs.joined([lacks, has]).traces["breathing"][0].present.tolist() == [False] * 6 + [True] * 6


def test_each_member_of_a_union_gets_what_it_would_get_alone(adults):
    members = [Inputs.of(eeg="C3-A2", eog=True), Inputs.of(eeg="C3-A2,C4-A1", band=(1, 30), features=["eeg_relative"])]
    dataset = Dataset(root=adults, subjects=1)
    together = prepare_cohort(dataset, Inputs.union(members))[0].epochs.members(members)
    for member, parted in zip(members, together, strict=True):
        for own, alone in zip(parted.leads, prepare_cohort(dataset, member)[0].epochs.leads, strict=True):
            np.testing.assert_array_equal(own.network_input(slice(None), True), alone.network_input(slice(None), True))
            np.testing.assert_array_equal(own.features, alone.features)
            np.testing.assert_array_equal(own.flags, alone.flags)


def test_every_unreadable_recording_is_listed_and_none_skipped_unasked(dataset):
    write_edf(dataset.root / "unscored.edf", {"EEG F3-C3": eeg(2)})
    write_edf(dataset.root / "occipital.edf", {"EEG O1-A2": eeg(3), "EEG O2-A1": eeg(4)}, stages=STAGES)
    (dataset.root / "broken.edf").write_bytes(b"0       " + b"x" * 900)
    with pytest.raises(InputError) as refusal:
        prepare_cohort(dataset, Inputs())
    for words in ("2 of 5", "broken.edf", "EEG O1-A2, EEG O2-A1", "skip_unreadable"):
        assert words in str(refusal.value)
    with pytest.warns(SleepnetWarning, match="Leaving out 2 of 5"):
        nights = prepare_cohort(Dataset(root=dataset.root, store=dataset.store, skip_unreadable=True), Inputs())
    assert [night.entry.name for night in nights] == ["a", "b"]


def test_epochs_are_cut_where_an_offset_scoring_cuts_them(dataset):
    samples = eeg(0)
    samples[256 * 42 : 256 * 72] *= 10
    write_edf(dataset.root / "a.edf", {"EEG F3-C3": samples}, stages=["N3", "W", "W"], first_onset=42)
    night = prepare_cohort(dataset, Inputs())[0]
    assert night.epochs.onsets.tolist() == [12, 42, 72, 102, 132]
    assert night.scoring.stages.tolist() == ["?", "N3", "W", "W", "?"]
    assert (night.epochs.eeg.samples.std(axis=1) > 20).tolist() == [False, True, False, False, False]


def test_picu_takes_the_cleaner_side(dataset):
    hum = 80 * np.sin(2 * np.pi * 50 * np.arange(len(eeg(0))) / 256)
    leads = {"EEG F3": eeg(0) + hum, "EEG C3": eeg(1), "EEG F4": eeg(2), "EEG C4": eeg(3)}
    write_edf(dataset.root / "a.edf", leads, stages=STAGES)
    assert prepare_cohort(dataset, Inputs())[0].channel == "F3-C3"
    with pytest.warns(SleepnetWarning, match="fewer artefacts"):
        assert prepare_cohort(dataset, Inputs.of(cleaner_side=True))[0].channel == "F4-C4"


def test_artefact_epochs_can_be_masked(dataset):
    hum = 80 * np.sin(2 * np.pi * 50 * np.arange(len(eeg(0))) / 256) * (np.arange(len(eeg(0))) // (256 * 10) == 7)
    write_edf(dataset.root / "a.edf", {"EEG F3-C3": eeg(0) + hum}, stages=STAGES)
    assert prepare_cohort(dataset, Inputs())[0].labels(SCHEMES["five"]).tolist() == [0, 1, 2, 3, 4, 0]
    masked = prepare_cohort(replace(dataset, drop_artefacts=True), Inputs())[0]
    assert masked.labels(SCHEMES["five"]).tolist() == [0, 1, -1, 3, 4, 0]


def test_a_stated_unit_is_prepared_anew_and_is_the_same_recording(dataset):
    stored, stated = (prepare_cohort(replace(dataset, unit=unit), Inputs())[0] for unit in (None, "2uV"))
    assert np.allclose(stated.epochs.eeg.samples, 2 * stored.epochs.eeg.samples, atol=0.01)
    assert stated.fingerprint == stored.fingerprint


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="open files are counted in /dev/fd")
def test_prepared_nights_keep_no_file_open(dataset):
    first = prepare_cohort(dataset, Inputs())[0]
    before = len(list(Path("/dev/fd").iterdir()))
    held = [prepare_cohort(dataset, Inputs())[0] for _ in range(5)]
    assert len(list(Path("/dev/fd").iterdir())) <= before
    signals = held[-1].epochs.eeg.samples[1:]
    del held  # a slice keeps its mapping alive
    assert np.array_equal(signals, np.load(first.epochs.eeg.samples.filename)[1:])


def test_eog_and_emg_are_further_channels(adults):
    night = prepare_cohort(Dataset(root=adults, subjects=1), Inputs.of(eog=True, emg=True))[0]
    spectra = np.abs(np.fft.rfft(night.epochs.network_input(slice(None), scaled=False))).mean(axis=0)
    assert spectra.shape == (3, 1501) and night.channel.count(",") == 2
    assert spectra[2, 30] < spectra[2, 600] / 10 and spectra[1, 1300] < spectra[1, 600] / 10


def test_the_real_sleep_edf_excerpt_lines_up(real_data, tmp_path):
    shutil.copytree(real_data / "sleep_edf", tmp_path / "cohort")
    dataset = Dataset("sleep_edf", tmp_path / "cohort", eeg="Fpz-Cz", band=None)
    labels = prepare_cohort(dataset, dataset.inputs)[0].labels(SCHEMES["five"])
    assert np.bincount(labels).tolist() == [161, 5, 28, 38]
    trimmed = Dataset("sleep_edf", tmp_path / "cohort", eeg="Fpz-Cz", band=None, wake_minutes=30)
    assert np.bincount(prepare_cohort(trimmed, dataset.inputs)[0].labels(SCHEMES["five"])).tolist() == [61, 5, 28, 38]
