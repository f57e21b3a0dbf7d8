"""One short night in the layouts that sleep systems export. The files are written from descriptions of the formats."""

import json
from datetime import datetime, timedelta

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
    "nsrr_ontology.xml": "<PSGAnnotation><ScoredEvents>"
    + runs("<ScoredEvent><EventConcept>SDO:{w}</EventConcept><Start>{s}</Start><Duration>{d}</Duration></ScoredEvent>",
           "WakeState|NonRapidEyeMovementSleep-N1|NonRapidEyeMovementSleep-N2|NonRapidEyeMovementSleep-N4"
           "|RapidEyeMovementSleep|ArtifactFinding") + "</ScoredEvents></PSGAnnotation>",
    "nsrr.csv": "EventType,EventConcept,Start,Duration\nRespiratory|Respiratory,Hypopnea|Hypopnea,44.1,20\n"
    + runs("Stages|Stages,{w}|9,{s},{d}", "Wake|Stage 1 sleep|Stage 2 sleep|Stage 3 sleep|REM sleep|Unsure"),
    "noxturnal_snores.csv": "Start Time,Event,Duration,Sleep\n"
    + each("{t:%H:%M:%S},{w},30,{w}", "Wake|N1|N2|N3|REM|-", "\n".join(["23:59:07,Single Snore,1,W"] * 90)),
    "nch_remarks.tsv": "onset\tduration\tdescription\n"
    + each("{s}\t30\t{w}", EDF_WORDS, "7.5\t0\tstage 2\n99\t0\tStage 2 again"),
    "notes_beside.csv": "epoch,stage,event\n" + each("{e},{w},").replace("N1,", "N1,awake").replace("REM,", "REM,PLM"),
    "movement_within.csv": "onset,stage\n" + each("{s},{w}", extra="97,Movement"),
    "twin.csv": each("{e},{t:%H:%M:%S}.00,Stage - {w}", "W|N1|N2|N3|R|No Stage"),
    "visbrain.txt": "*Duration_sec\t360.0\n*Datafile\tUnspecified\n" + runs("{w}\t{stop}", "Wake|N1|N2|N3|REM|Art"),
    "ends_alone.csv": "end,stage\n" + runs("{stop},{w}"),
    "epoch_ranges.csv": "start_epoch,end_epoch,stage\n" + runs("{e},{last},{w}"),
    "epoch_counts.csv": "stage,epochs\n" + "".join(f"{w},{d // 30}\n" for _, d, w in RUNS),
    "from_to.csv": "van;tot;stadium\n" + runs("{s};{stop};{w}"),
    "timedelta.csv": "onset,stage\n" + "".join(f"0 days {timedelta(seconds=s)},{w}\n" for s, _, w in RUNS),
    "nested.json": json.dumps({"subject": "7", "scoring": {"epoch_length": 30, "stages": NIGHT}}),
    "by_epoch.json": json.dumps(dict(enumerate(NIGHT))),
    "pandas.json": json.dumps({"onset": {n: 30 * n for n in range(12)}, "stage": dict(enumerate(NIGHT))}),
    "lines.json": "".join(json.dumps({"onset": s, "stage": w}) + "\n" for s, _, w in RUNS),
}  # fmt: skip
