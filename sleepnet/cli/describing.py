"""What `sleepnet inspect` says of a model file and of a manifest."""

import json
from collections import Counter
from pathlib import Path

from sleepnet.ages import AGE_GROUPS, DAYS_PER_YEAR, age_group
from sleepnet.cli.printing import print_table
from sleepnet.data.cohort import list_cohort
from sleepnet.data.people import likely_one_person, warn_of_one_person
from sleepnet.progress import command_line

_MOST_ROWS = 40
_FURTHER_SIGNALS = {"heart": "heartbeats", "ptt": "pulse transit time"}


def describe_model(path: Path, as_json: bool) -> None:
    from sleepnet.inference.cautions import model_cautions, model_facts
    from sleepnet.inference.model_file import load_model

    model = load_model(path)
    if as_json:
        facts = {
            "file": str(path),
            "kind": "model",
            "method": model.method["name"],
            "scheme": model.scheme.name,
            "classes": list(model.classes),
            "eeg": model.inputs.eeg,
            "signals": list(model.inputs.kinds),
            "features": list(model.inputs.features),
            "variants": list(model.variants),
            "default": model.fitted.default,
            "about": model_facts(model),
            "cautions": model_cautions(model),
        }
        print(json.dumps(facts, indent=1))
        return
    signals = [f"EEG {model.inputs.eeg}" if kind == "eeg" else kind.upper() for kind in model.inputs.kinds]
    signals += [name for one, name in _FURTHER_SIGNALS.items() if one in model.inputs.features]
    variants = [name + " (default)" * (name == model.fitted.default) for name in model.variants]
    rows = [("Model file", str(path)), *model_facts(model).items()]
    print_table("", ["", ""], [*rows, ("Needs", ", ".join(signals)), ("Variants", ", ".join(variants))])
    for caution in model_cautions(model):
        print(caution)
    print(f"To use it: {command_line('stage', path, 'RECORDING', '--out', 'stages.csv')}")


def describe_manifest(path: Path, as_json: bool) -> None:
    entries = list_cohort(path)
    warn_of_one_person(likely_one_person(entries))
    subjects = list(dict.fromkeys(entry.subject for entry in entries))
    groups = list(dict.fromkeys(name for entry in entries for name in entry.groups))
    if as_json:
        listed = [
            {"subject": entry.subject, "age_days": entry.age_days, "groups": dict(entry.groups)}
            | {name: getattr(entry, name) and str(getattr(entry, name)) for name in ("recording", "scoring", "beats")}
            for entry in entries
        ]
        print(json.dumps({"file": str(path), "kind": "manifest", "subjects": subjects, "recordings": listed}, indent=1))
        return
    ages = Counter(age_group(entry.age_days) for entry in entries)
    facts = [
        ("Manifest", str(path)),
        (
            "Recordings",
            f"{len(entries)}, of which {sum(entry.scoring is not None for entry in entries)} with a scoring",
        ),
        ("Subjects", str(len(subjects))),
        ("Ages", ", ".join(f"{name or 'unknown'} ({ages[name]})" for name in (*AGE_GROUPS, None) if ages[name])),
        ("Grouped by", ", ".join(groups) or "no further column"),
    ]
    print_table("", ["", ""], facts)
    rows = [
        (
            entry.subject,
            (entry.recording or entry.beats or path).name,
            "none" if entry.scoring is None else "inside" if entry.scoring == entry.recording else entry.scoring.name,
            "" if entry.age_days is None else f"{entry.age_days / DAYS_PER_YEAR:.2f}",
        )
        for entry in entries[:_MOST_ROWS]
    ]
    note = f"… and {len(entries) - _MOST_ROWS} more (--json lists all)." * (len(entries) > _MOST_ROWS)
    print_table("", ["Subject", "Recording", "Scoring", "Age (years)"], rows, note)
    print(f"To read every file in it: {command_line('prepare', 'dataset=psg', f'dataset.root={path}')}")
