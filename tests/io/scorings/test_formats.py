"""One short night in the layouts that sleep systems export. The files are written from descriptions of the formats."""

import json
import warnings
from collections import Counter
from datetime import datetime, timedelta

import edfio
import mne
import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sleepnet.errors import InputError, SleepnetWarning
from sleepnet.io.scoring import find_scoring, read_scoring

NIGHT = ["W", "W", "N1", "N2", "N2", "N3", "N3", "?", "N2", "REM", "REM", "W"]
RUNS = [(0, 60, "W"), (60, 30, "N1"), (90, 60, "N2"), (150, 60, "N3"), (210, 30, "?"), (240, 30, "N2")]
RUNS += [(270, 60, "REM"), (330, 30, "W")]
START = datetime(2024, 2, 3, 23, 57)


def spelt(words):
    return dict(zip(["W", "N1", "N2", "N3", "REM", "?"], words.split("|"), strict=True))


def each(row, words="W|N1|N2|N3|REM|?", extra=""):
    """A line for each epoch, with an extra line after the fourth. A word of ``-`` leaves the epoch out."""
    lines = []
    for n, stage in enumerate(NIGHT):
        t = START + timedelta(seconds=30 * n)
        if (word := spelt(words)[stage]) != "-":
            lines.append(row.format(n=n, e=n + 1, s=30 * n, t=t, end=t + timedelta(seconds=30), w=word, m=n / 2))
        lines += [extra] * (n == 3 and extra != "")
    return "\n".join(lines) + "\n"


def runs(row, words="W|N1|N2|N3|REM|?"):
    return "".join(
        row.format(
            s=s, d=d, stop=s + d, w=spelt(words)[stage], e=s // 30 + 1, last=(s + d) // 30,
            t=START + timedelta(seconds=s), end=START + timedelta(seconds=s + d),
        ) + "\n"
        for s, d, stage in RUNS
    )  # fmt: skip


REMLOGIC = "SLEEP-S0|SLEEP-S1|SLEEP-S2|SLEEP-S4|SLEEP-REM|SLEEP-MT"
REMLOGIC_TITLE = (
    "RemLogic Event Export\nPatient:\tDoe, Jane\nPatient ID:\t1234\nRecording Date:\t03/02/2024\n\n"
    "Events Included:\nMCAP-A1\nSLEEP-REM\nSLEEP-S0\n\nScoring Session:\nScoring Time:\t05/02/2024 - 12:00:00\n\n"
)
DOMINO_TITLE = "Signal ID: SchlafProfil\\profil\nStart Time: {}\nUnit: \nEvents list: N3,N2,N1,REM,Wake\nRate: 30 s\n\n"
EDF_WORDS = "Sleep stage W|Sleep stage 1|Sleep stage 2|Sleep stage 4|Sleep stage R|Sleep stage ?"
EXPORTS = {
    "remlogic_cap.txt": REMLOGIC_TITLE + "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration [s]\tLocation\n"
    + each("N/A\tUnknown Position\t{t:%H.%M.%S}\t{w}\t30\tROC-LOC", REMLOGIC, "S2\tLeft\t23.58.37\tMCAP-A1\t6\tF4-C4"),
    "remlogic_french.txt": REMLOGIC_TITLE + "Heure [hh:mm:ss]\tEvénement\tDurée[s]\n"
    + each("{t:%Y-%m-%dT%H:%M:%S.%f}\t{w}\t30", REMLOGIC, "2024-02-03T23:58:31.000000\tSLEEP-SPINDLE\t1"),
    "remlogic_words.txt": REMLOGIC_TITLE + "Sleep Stage\tTime [hh:mm:ss]\tEvent\tDuration[s]\n"
    + each("{w}\t{t:%I:%M:%S %p}\t{w}\t30.00", "W|N1|N2|N3|R|Unscored", "N2\t11:58:41 PM\tAPNEA-CENTRAL\t12.5"),
    "domino_dated.txt": DOMINO_TITLE.format("2/3/2024 11:57:00 PM")
    + each("{t:%d.%m.%Y %H:%M:%S},000; {w}", "Wake|N1|N2|N4|REM|Artefact"),
    "domino_german.txt": DOMINO_TITLE.format("03.02.2024 23:57:00")
    + each("{t:%H:%M:%S},000; {w}", "Wach|Stadium 1|Stadium 2|Stadium 3|Rem|A"),
    "noxturnal.csv": "Start Time,End Time,Event,Duration,Sleep,Start Epoch\n[],[],[],[s],[],[]\n"
    + each("{t:%m/%d/%Y %I:%M:%S %p},{end:%m/%d/%Y %I:%M:%S %p},{w},30,{w},{e}", "Wake|N1|N2|N3|REM|-",
           '02/03/2024 11:58:40 PM,02/03/2024 11:58:52 PM,Movement,"12,3",N2,4'),
    "noxturnal_german.csv": "Anfangszeit;Endzeit;Ereignis;Dauer\n[];[];[];[s]\n"
    + each("{t:%d.%m.%Y %H:%M:%S};{end:%d.%m.%Y %H:%M:%S};{w};30,00", "Wach|N1|N2|N3|REM|-"),
    "hmc_no_header.txt": each("{t:%d-%b-%Y}, {t:%H:%M:%S}, {s}, 30, {w},", EDF_WORDS),
    "nch.tsv": "onset\tduration\tdescription\n" + each("{s}.0\t30.0\t{w}", EDF_WORDS, '95.2\t0.0\t"mum in room')
    + '100.0\t0.0\tREM\n200.5\t0.0\tsays "ow"\n',
    "stanford.csv": "Start Time,Duration (seconds),Event\n"
    + each("{t:%H:%M:%S},0.000, {w}", "Wake|Stage1|Stage2|Stage3|REM|UnknownStage", "23:58:41,0.000, Cough"),
    "bids_events.tsv": "onset\tduration\ttrial_type\tvalue\tsample\n"
    + each("{s}\t30\t{w}\t{n}\t{s}00",
           "sleep_wake|sleep_N1|sleep_N2|sleep_N3|sleep_REM|-", "95\tn/a\tarousal\t7\t9500"),
    "mne.txt": "# MNE-Annotations\n# onset, duration, description\n" + runs("{s}.0,{d}.0,{w}", EDF_WORDS),
    "mne.csv": "onset,duration,description\n" + "".join(
        f"{datetime(1970, 1, 1) + timedelta(seconds=s)},{d},{w}\n" for s, d, w in RUNS),
    "luna_spaces.annot": "# W\n# N1 | light sleep\nclass instance channel start stop meta\narousal . C3 95 99 .\n"
    + runs("{w} . . {t:%H:%M:%S} {end:%H:%M:%S} .", "wake|NREM1|NREM2|NREM3|REM|L"),
    "luna_epochs.annot": runs("{w}\t.\te:{e}\te:{last}"),
    "luna_short.txt": runs("{w}\t{s}\t+{d}"),
    "luna_class.annot": runs("SleepStage\t{w}\t.\t{s}\t...\t."),
    "compumedics.txt": each("{w}", "W|1|2|3|R|?"),
    "titled_list.txt": "Night 2, scored by AB\n\nhypnogram\n" + each("{w}"),
    "double_spaced.txt": each("{w}\n"),
    "one_line.txt": " ".join(NIGHT),
    "numbered.txt": each("{e} {w}", "Wake|N1|N2|N3|REM|NA"),
    "spaced_columns.txt": "onset   duration  stage\n" + runs("{s:<8}{d:<10}{w}", EDF_WORDS),
    "pandas.csv": ",Stage\n" + each("{n},{w}", "WAKE|N1|N2|N3|REM|UNS"),
    "alice.csv": "Epoch #,Start Time,Sleep Stage\n" + each("{e},{t:%I:%M:%S %p},{w}", "WK|N1|N2|N3|REM|"),
    "changes.csv": "time,stage\n" + runs("{t:%H:%M:%S},{w}"),
    "ends.csv": "start,end,stage\n" + runs("{s},{stop},{w}"),
    "bouts.csv": "stage,duration\n" + runs("{w},{d}"),
    "headerless.csv": runs("{s},{d},{w}"),
    "minutes.csv": "Time (min);Stage\n" + each("{m};{w}").replace(".", ","),
    "milliseconds.csv": "onset_ms,stage\n" + each("{s}000,{w}"),
    "coded_twice.csv": "epoch,stage,stage_name\n"
    + "".join(f"{n},{sorted(set(NIGHT)).index(s)},{s}\n" for n, s in enumerate(NIGHT)),
    "footer.csv": "Slaapstadia;nacht 1\nEpoch;Tijd;Slaapstadium\n" + each("{e};{t:%H:%M:%S};{w}") + ";;\nTotaal;;12\n",
    "french.csv": "Époque;Heure;Stade\n" + each("{e};{t:%H:%M:%S};{w}",
        "Éveil|Stade 1|Stade 2|Sommeil profond|Sommeil paradoxal|Mouvement"),
    "per_second.csv": "seconds,stage\n" + "".join(f"{n},{NIGHT[n // 30]}\n" for n in range(360)),
    "list.json": json.dumps([None if stage == "?" else stage for stage in NIGHT]),
    "object.json": json.dumps({"scorer": "AB", "epoch_length": 30, "stages": NIGHT}),
    "records.json": json.dumps([{"onset": s, "duration": d, "stage": w} for s, d, w in RUNS]),
    "nsrr.xml": "<PSGAnnotation><ScoredEvents><ScoredEvent><EventType/><EventConcept>"
    "Recording Start Time</EventConcept><Start>0</Start><Duration>360</Duration>"
    "<ClockTime>00.00.00 23.57.00</ClockTime></ScoredEvent>"
    + runs("<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{w}</EventConcept><Start>{s}</Start>"
           "<Duration>{d}</Duration></ScoredEvent>",
           "Wake|Stage 1 sleep|Stage 2 sleep|Stage 4 sleep|REM sleep|Movement")
    .replace("</EventConcept>", "|9</EventConcept>") + "</ScoredEvents></PSGAnnotation>",
    "profusion.xml": '<?xml version="1.0" encoding="utf-16"?><CMPStudyConfig><EpochLength>30</EpochLength>'
    "<ScoredEvents><ScoredEvent><Name>Hypopnea</Name><Start>7</Start></ScoredEvent></ScoredEvents><SleepStages>"
    + each("<SleepStage>{w}</SleepStage>", "0|1|2|4|5|9") + "</SleepStages></CMPStudyConfig>",
    "brainrt.xml": '<BrainRTResult xmlns="urn:example"><ResultElements><HypnogramResultElement>'
    "<AutomaticScoring><Events><Event><Type>128</Type><SubType>201</SubType>"
    "<Start>2024-02-03T23:57:00</Start><End>2024-02-04T00:03:00</End></Event>"
    "</Events></AutomaticScoring><ManualScoring><Events>"
    + each("<Event><Type>128</Type><SubType>{w}</SubType><Start>{t:%Y-%m-%dT%H:%M:%S.%f}</Start>"
           "<End>{end:%Y-%m-%dT%H:%M:%S.%f}</End></Event>", "2|301|302|304|201|-")
    + "</Events></ManualScoring></HypnogramResultElement></ResultElements></BrainRTResult>",
    "remlogic.xml": "<EventExport><Events>" + each(
        "<Event><Type>{w}</Type><StartTime>{t:%Y-%m-%dT%H:%M:%S}</StartTime><StopTime>{end:%Y-%m-%dT%H:%M:%S}</StopTime>"
        "</Event>", REMLOGIC) + "</Events></EventExport>",
    "luna.xml": "<Annotations><Instances>"
    + runs('<Instance class="{w}"><Start>{s}</Start><Duration>{d}</Duration></Instance>')
    + "</Instances></Annotations>",
    "alice.rml": "<PatientStudy><UserStaging><NeuroAdultAASMStaging>"
    + runs('<Stage Type="{w}" Start="{s}"/>', "Wake|NonREM1|NonREM2|NonREM3|REM|NotScored")
    + "</NeuroAdultAASMStaging></UserStaging></PatientStudy>",
}  # fmt: skip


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
    assert read("\n".join(words)).stages.tolist() == ["REM", "NREM", "NREM", "?", "NREM", "REM", "W"]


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
        ("profusion.xml", ">1<", ">7<"),
        ("brainrt.xml", ">301<", ">355<"),
    ],
)
def test_an_unknown_stage_is_named_and_codes_settle_it(read, name, known, unknown):
    text, word = EXPORTS[name].replace(known, unknown), unknown.strip("<>")
    with pytest.raises(InputError, match=rf"{word}.*--codes.*dataset\.codes"):
        read(text)
    assert read(text, codes={word: "W" if known == "W" else "N1"}).stages.tolist() == NIGHT


@pytest.mark.parametrize("row", ["{w}", "{w}.0", "{s},{w}", "{e}\t{w}", "{t:%H:%M:%S};{w}"])
@pytest.mark.parametrize("header", [False, True])
def test_bare_numbers_need_codes(read, row, header):
    names = row.replace("{w}.0", "{w}").replace(":%H:%M:%S", "").format(w="stage", s="onset", e="epoch", t="time")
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


@pytest.mark.filterwarnings("ignore::sleepnet.errors.SleepnetWarning")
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
