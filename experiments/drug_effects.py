"""Does a study tell a drug's effect on sleep from its effect on the EEG? Simulated wards, and many audits of each."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import sleepnet
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.data.simulator.ward import Drug
from sleepnet.evaluation.audit import checks_of, draw_audit
from sleepnet.evaluation.checked import Checked
from sleepnet.evaluation.exposures import effect_rows, exposure_states
from sleepnet.io.events import read_events
from sleepnet.io.exposures import doses
from sleepnet.io.joining import join_recordings

DRUGS = {"slows the EEG, and leaves sleep alone": Drug(30, 0), "also adds 12 min of sleep an hour": Drug(30, 12)}
NAMES = ["midazolam"]


def effect(states: dict, basis: str) -> list[float]:
    row = next(row for row in effect_rows(states, NAMES) if (row["period"], row["basis"]) == ("all", basis))
    return [row[f"sleep_minutes_per_hour{ending}"] for ending in ("", "_low", "_high")]


def one_ward(ward: Path, drug: Drug, arguments: argparse.Namespace) -> None:
    model, children = sleepnet.load_model(arguments.model), {}
    simulate_cohort(ward, "ward", arguments.children, arguments.hours, arguments.seed, drug)
    for truth in sorted(ward.glob("truth/*.csv")):
        staged = model.stage(join_recordings(sorted(ward.glob(f"ward_{truth.stem[1:]}_*.edf"))))
        dosed = doses(staged.onsets, read_events(ward / "events.csv", staged, truth.stem), NAMES)
        children[truth.stem] = staged, sleepnet.read_scoring(truth), dosed

    checked = []
    for draw in range(arguments.draws):
        random, states = np.random.default_rng(draw), {}
        for code, (staged, true, dosed) in children.items():
            checks = checks_of(staged, true, audit=draw_audit(staged, arguments.audit, random))
            states[code] = exposure_states(staged, dosed, checked=Checked.of(staged, checks))
        checked.append(effect(states, "checked"))
    value, low, high = np.transpose(checked)
    true_states = {code: exposure_states(true, dosed) for code, (_, true, dosed) in children.items()}
    print("  every true stage  {:+.1f} ({:+.1f} to {:+.1f})".format(*effect(true_states, "scorer")))
    print("  the model alone   {:+.1f} ({:+.1f} to {:+.1f})".format(*effect(states, "model")))
    print(f"  checked, the mean {value.mean():+.1f} ({low.mean():+.1f} to {high.mean():+.1f})")
    for amount in dict.fromkeys((drug.sleep, 0)):
        print(f"  {np.mean((low <= amount) & (amount <= high)):.0%} of {len(value)} checked intervals hold {amount:g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="pretrained")
    for name, default in {"children": 10, "hours": 24, "audit": 120, "draws": 200, "seed": 1}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("Minutes of sleep per hour, on minus off, with 95% intervals. The model is not fine-tuned.")
    for title, drug in DRUGS.items():
        print(f"A drug that {title}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            one_ward(Path(folder), drug, arguments)


if __name__ == "__main__":
    main()
