import json
import warnings
from collections import Counter
from datetime import timedelta

import edfio
import mne
import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.scoring import find_scoring, read_scoring
from tests.io.scorings.exports import EDF_WORDS, EXPORTS, NIGHT, RUNS, START, each, runs, spelt


@pytest.fixture
def read(tmp_path):
    def read_text(text, name="scoring.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_scoring(tmp_path / name, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # an ordinary file gives no warning
        yield read_text


@pytest.mark.parametrize("name", EXPORTS)
def test_every_layout_gives_the_same_night(read, name):
    scoring = read(EXPORTS[name], name)
    assert scoring.stages.tolist() == NIGHT
    assert scoring.first_onset == 0
    assert scoring.start in (None, START)


@pytest.mark.parametrize("name", ["domino_dated.txt", "domino_german.txt", "noxturnal.csv", "brainrt.xml"])
def test_a_date_that_can_be_read_one_way_is_kept(read, name):
    assert read(EXPORTS[name]).start == START


def test_day_and_month_are_not_guessed(read):
    assert read(EXPORTS["remlogic_cap.txt"]).start is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (tmp_path / "night").write_bytes(EXPORTS["french.csv"].replace("\n", line_end).encode(encoding))
    assert read_scoring(tmp_path / "night").stages.tolist() == NIGHT


def test_a_workbook_with_real_times_and_a_sheet_of_notes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Scored on the ward"])
    sheet = book.create_sheet()
    for row in [["Night 1"], [], [None, "Time", "Stage"]]:
        sheet.append(row)
    for n, stage in enumerate(NIGHT):
        sheet.append([None, START + timedelta(seconds=30 * n), stage])
    book.save(tmp_path / "night.xlsx")
    scoring = read_scoring(tmp_path / "night.xlsx")
    assert (scoring.stages.tolist(), scoring.start) == (NIGHT, START)


@pytest.mark.parametrize("duration", ["given", None, 0])
def test_edf_annotations_with_and_without_durations(tmp_path, duration):
    stages = [(s, d if duration == "given" else duration, spelt(EDF_WORDS)[w]) for s, d, w in RUNS]
    notes = [(33.4, 0, "Lights off@@EEG F4"), (100, None, "awake"), (120, 30, "Hypopnea"), (240, None, "7")]
    edfio.Edf([], annotations=[edfio.EdfAnnotation(*one) for one in stages + notes]).write(tmp_path / "night.edf")
    assert read_scoring(tmp_path / "night.edf").stages.tolist() == NIGHT


def test_markers_inside_a_fif_recording(tmp_path):
    raw = mne.io.RawArray(np.zeros((1, 3600)), mne.create_info(["C3"], 10, "eeg"), first_samp=500, verbose="error")
    raw.set_annotations(mne.Annotations(*zip(*RUNS, strict=True)))
    raw.save(tmp_path / "night_raw.fif", verbose="error")
    scoring = read_scoring(find_scoring(tmp_path / "night_raw.fif"))
    assert (scoring.stages.tolist(), scoring.first_onset) == (NIGHT, 0)


def test_infant_stages(read):
    words = ["Active sleep", "QS", "Sleep stage N", "Indeterminate", "Rustige slaap", "Sommeil agité", "Awake"]
    assert read("\n".join(words)).stages.tolist() == ["REM", "NREM", "NREM", "IS", "NREM", "REM", "W"]


@pytest.mark.parametrize(
    ("name", "known", "unknown"),
    [
        ("titled_list.txt", "N1", "Drowsy"),
        ("double_spaced.txt", "W", "Wkae"),
        ("alice.csv", "N1", "N5"),
        ("nch.tsv", "Sleep stage 1", "Sleep stage X"),
        ("nch.tsv", "Sleep stage 1", "Drowsy"),
        ("noxturnal.csv", "N1", "Somnolent"),
        ("stanford.csv", "Stage1", "Dozing"),
        ("remlogic_cap.txt", "SLEEP-S1", "SLEEP-S7"),
        ("nsrr_ontology.xml", "SDO:NonRapidEyeMovementSleep-N1", "Drowsy"),
        ("profusion.xml", ">1<", ">7<"),
        ("brainrt.xml", ">301<", ">355<"),
    ],
)
def test_an_unknown_stage_is_named_and_codes_settle_it(read, name, known, unknown):
    text, word = EXPORTS[name].replace(known, unknown), unknown.strip("<>")
    with pytest.raises(InputError, match=rf"{word}.*--codes.*dataset\.codes"):
        read(text)
    assert read(text, codes={word: "W" if known == "W" else "N1"}).stages.tolist() == NIGHT


@pytest.mark.parametrize("row", ["{w}", "{w}.0", "{w}.00e+00", "{s},{w}", "{e}\t{w}", "{t:%H:%M:%S};{w}"])
@pytest.mark.parametrize("header", [False, True])
def test_bare_numbers_need_codes(read, row, header):
    names = row.partition(".")[0].replace(":%H:%M:%S", "").format(w="stage", s="onset", e="epoch", t="time")
    text = f"{names}\n" * header + each(row, "0|2|3|4|1|8")
    with pytest.raises(InputError, match=r"bare numbers \(0, 1, 2, 3, 4, 8\).*--codes.*dataset\.codes"):
        read(text)
    with pytest.raises(InputError, match="code 8"):
        read(text, codes="0=W,1=REM,2=N1,3=N2,4=N3")
    assert read(text, codes="0=W, 1=rem, 2=N1, 3=N2, 4=N3, 8=?").stages.tolist() == NIGHT


@pytest.mark.parametrize("codes", ["0", "0=W,0=N1", "0=Drowsy", "W=0", "0=", 7])
def test_bad_codes(read, codes):
    with pytest.raises(InputError, match=r"--codes.*dataset\.codes"):
        read("W\n", codes=codes)


def test_codes_do_not_override_a_format_that_fixes_its_own(read):
    assert read(EXPORTS["profusion.xml"], codes="4=REM,1=REM").stages.tolist() == NIGHT


def test_a_bids_sidecar_fixes_the_codes(read, tmp_path):
    levels = {"0": "Wake", "1": "N1", "2": "N2 sleep", "3": "N3 (SWS)", "4": "REM sleep", "9": "Unscored"}
    (tmp_path / "task-sleep_events.json").write_text(json.dumps({"stage": {"Levels": levels}}))
    text = "onset\tduration\tstage\n" + each("{s}\t30\t{w}", "0|1|2|3|4|9")
    assert read(text, "sub-1_task-sleep_events.tsv").stages.tolist() == NIGHT


@pytest.mark.parametrize("header", ["epoch,stage_a,stage_b", "epoch,anna,bram", "epoch,stage,label"])
def test_two_scorers_need_a_column(read, header):
    text = f"{header}\n" + each("{e},N2,{w}")
    with pytest.raises(InputError, match=r"several stage columns.*--column.*dataset\.column"):
        read(text)
    assert read(text, column=header.split(",")[2].upper()).stages.tolist() == NIGHT
    with pytest.raises(InputError, match="no single column 'carla'"):
        read(text, column="carla")


@pytest.mark.parametrize(
    "text",
    [
        "onset,duration,stage\n0,60,W\n60,60,W\n120,60,N2\n",
        "time,stage\n23:59,W\n00:00,W\n00:01,N2\n",
        "Epoch length: 60 s\nW\nW\nN2\n",
        "epoch,duration,stage\n1,60,W\n2,60,W\n3,60,N2\n",
        "<CMPStudyConfig><EpochLength>60</EpochLength><SleepStages>"
        "<SleepStage>0</SleepStage><SleepStage>0</SleepStage><SleepStage>2</SleepStage></SleepStages></CMPStudyConfig>",
    ],
)
def test_epochs_of_a_minute_are_doubled(read, text):
    assert read(text).stages.tolist() == ["W", "W", "W", "W", "N2", "N2"]


def test_epochs_of_20_s_go_by_majority(read):
    stages = ["W", "N1", "N2", "N2", "N2", "REM"]
    with pytest.warns(SleepnetWarning, match="not scored in epochs of 30 s"):
        scoring = read("onset,stage\n" + "".join(f"{20 * n},{stage}\n" for n, stage in enumerate(stages)))
    assert scoring.stages.tolist() == ["W", "N2", "N2", "REM"]


def test_a_first_stretch_of_odd_length_does_not_shift_the_grid(read):
    scoring = read("onset,duration,stage\n0,7,?\n7,60,W\n67,30,N1\n")
    assert (scoring.first_onset, scoring.stages.tolist()) == (7, ["W", "W", "N1"])


def test_missing_rows_stay_unscored(read):
    assert read("time,stage\n" + each("{t:%H:%M:%S},{w}", "W|N1|N2|N3|REM|-")).stages.tolist() == NIGHT


def test_times_that_lost_their_seconds(read):
    with pytest.warns(SleepnetWarning, match="no seconds"):
        assert read("time;stage\n" + each("{t:%d-%m-%Y %H:%M};{w}")).stages.tolist() == NIGHT


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("W\nW\n\nN1\nN1\n", "line 3 is empty"),
        ("onset,stage\n0,W\nsoon,N1\n60,N1\n", "line 3: 'soon'"),
        ("onset,stage\n" + each("{e},{w}"), "every 1 s"),
        ("onset,stage\n" + each("{s}00,{w}"), "every 3000 s"),
        ("onset,duration,stage\n0,300,W\n0,300,N2\n", "different stages"),
        ("time,stage\n12:59:00,W\n12:59:30,W\n01:00:00,W\n", "AM or PM"),
        ("onset,duration,stage\n0,1e12,W\n", "31 days"),
        ("onset,duration,stage\n0,-30,W\n", "negative"),
        ("time,stage\n2024-02-03 23:57:00,W\n2124-02-03 23:57:00,W\n", "31 days"),
        ("onset,stage\n#REF!,W\n30,N1\n60,N1\n", "line 2: '#REF!'"),
        ("W\n#REF!\nN1\nN1\n", "line 2: '#REF!'"),
        ("W\nW\nL\nL\ndeep\ndeep\nR\nR\n", "'L' is not a stage"),
        ("sample,stage\n" + runs("{s}00,{w}"), "does not show the sampling rate"),
        ("when,stage\n" + each("{t:%H:%M:%S on day %j},{w}"), "times in column 'when'"),
        ("stage,time,event\nN2,23:57:04,Apnea\nN2,23:58:19,Hypopnea\nR,23:59:41,Apnea\n", "only during other events"),
        ("<a>" + "<b/>" * 2_500_000, "tags and attributes, the limit"),
        ("[" + "0," * 3_000_000, "values, the limit"),
        ("onset,stage\n0,\n30,\n", "no sleep stages"),
        ('<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>', "entities"),
        (EXPORTS["nsrr.xml"][:400], "not valid XML"),
        ("[" * 50_000, "not valid JSON"),
        ("", "empty"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_read_safely_is_refused(read, text, cause):
    with pytest.raises(InputError, match=rf"scoring\.csv.*{cause}"):
        read(text)


def test_a_file_over_the_limit_is_not_opened(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(51_000_000)
    with pytest.raises(InputError, match=r"limit .* 50 MB"):
        read_scoring(tmp_path / "huge.csv")


def test_a_title_above_numbered_codes_does_not_make_them_decimals(read):
    assert (
        read("Night 1\n" + each("{e},{w}", "0|1|2|3|4|9"), codes="0=W,1=N1,2=N2,3=N3,4=REM,9=?").stages.tolist()
        == NIGHT
    )


def test_a_letter_is_not_quoted(read):
    with pytest.raises(InputError) as refusal:
        read("Jansen\nborn 1 May 2020\nslept well\n")
    assert "Jansen" not in str(refusal.value)


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(list(EXPORTS)), st.randoms(use_true_random=True))
def test_damaged_files_read_or_raise_the_input_error(tmp_path, name, random):
    content = bytearray(EXPORTS[name].encode())
    for _ in range(random.randint(0, 6)):
        at = random.randrange(len(content) + 1)
        noise = random.choice([random.randbytes(1), bytes([random.choice(b'0919-+.,;:"\t\n e#')]), b""])
        content[at : at + random.choice([0, 1, 1, 20])] = noise
    (tmp_path / name).write_bytes(content[: random.choice([None, random.randrange(len(content) + 1)])])
    try:
        scoring = read_scoring(tmp_path / name)
    except InputError as error:
        assert name in str(error)
    else:
        assert 0 < len(scoring) <= 62 * 2880


@pytest.mark.parametrize(
    ("name", "options", "counts"),
    [
        ("hmc_SN001_sleepscoring.edf", {}, [151, 109, 430, 23, 141, 0]),
        ("SC4001EC-Hypnogram.bdf", {}, [1997, 58, 250, 220, 125, 230]),
        ("noxturnal_french.csv", {}, [213, 66, 466, 364, 249, 139]),
        (
            "sub-1_task-Sleep_acq-psg_events.tsv",
            {"column": "stage_hum", "codes": "0=W,1=N1,2=N2,3=N3,4=REM,8=?"},
            [200, 57, 398, 172, 87, 1],
        ),
        ("ucddb018_stage.txt", {"codes": "0=W,1=REM,2=N1,3=N2,4=N3,5=N3"}, [328, 58, 280, 137, 19, 0]),
        ("dod_scorer1.json", {"codes": {0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "REM"}}, [184, 79, 384, 146, 175, 0]),
    ],
)
def test_real_exports(real_data, name, options, counts):
    found = Counter(read_scoring(real_data / "formats" / "scorings" / name, **options).stages.tolist())
    assert [found[stage] for stage in ("W", "N1", "N2", "N3", "REM", "?")] == counts


def test_the_shared_layouts(real_data):
    nights = [read_scoring(path).stages.tolist() for path in (real_data / "formats" / "made").iterdir()]
    assert nights == [NIGHT] * 10


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("epoch,sleep_stage,sample_stamp_start,sample_stamp_end", "{number},{stage},{after},{end}", 55),
        ("StartSample,EndSample,Stage", "{start},{end},{stage}", 55),
        ("sample,stage", "{start},{stage}", 55),
        ("end sample,stage", "{end},{stage}", 55),
        ("Sampling rate: 256 Hz\nfirst_sample,stage", "{start},{stage}", 55),
        ("sample,stage", "{number},{stage}", 0),
    ],
)
def test_sample_stamps_keep_their_offset(read, header, row, first):
    starts = [(55 + 30 * at) * 256 for at in range(len(NIGHT))]
    rows = [
        row.format(number=at + 1, stage=stage, start=start, after=start + 1, end=start + 7680)
        for at, (stage, start) in enumerate(zip(NIGHT, starts, strict=True))
    ]
    scoring = read("\n".join([header, *rows]))
    assert (scoring.first_onset, scoring.stages.tolist()) == (first, NIGHT)


@pytest.mark.parametrize("row", ["{0}\t{1}\t{2}", "{0} {1} {2}", "{1}\t{2}\t{0}"])
def test_an_annot_with_durations_in_its_third_column(read, row):
    events = [("Lights Off", 0.0, 0.0), ("Oxygen Desaturation", 50.5, 12.0)]
    events += [(f"Sleep stage {stage.replace('REM', 'R')}", 20.5 + 30 * at, 30.0) for at, stage in enumerate(NIGHT)]
    scoring = read("\n".join(row.format(*event) for event in sorted(events, key=lambda one: one[1])), "10_1.annot")
    assert (scoring.first_onset, scoring.stages.tolist()) == (20.5, NIGHT)
