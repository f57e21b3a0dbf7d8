"""A study's first run against a rerun and against one child's new checks, and its memory against the cohort's size."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.studies.simulated_checks import answer_audits


def study(cohort: Path, ward: Path, out: Path) -> tuple[float, float, str]:
    """Run the command in one process. Return its CPU seconds, its peak memory in MB, and its first line."""
    words = [cohort, "--model", "pretrained", "--out", out, "--events", ward / "events.csv", "--exposure", "midazolam"]
    command, one_core = [sys.executable, "-m", "sleepnet", "study", *words], os.environ | {"OMP_NUM_THREADS": "1"}
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=one_core)
    said, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(map(str, command))}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return usage.ru_utime + usage.ru_stime, megabytes, said.splitlines()[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--children", type=int, default=30)
    parser.add_argument("--hours", type=float, default=72, help="the default needs 5 GB of disk")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        ward, out = Path(folder, "ward"), Path(folder, "study")
        files = simulate_cohort(ward, "ward", arguments.children, arguments.hours)
        first = study(ward, ward, out)
        runs = {"first run": first, "nothing changed": study(ward, ward, out)}
        for code in answer_audits(ward, out)[1:]:
            (out / "checked" / f"{code}.csv").unlink()
        runs["one child checked"] = study(ward, ward, out)
        few = max(arguments.children // 5, 1)
        lines = (ward / "manifest.csv").read_text().splitlines(keepends=True)
        (ward / "few.csv").write_text("".join(lines[: 1 + few * len(files) // arguments.children]))
        runs[f"first run of {few}"] = study(ward / "few.csv", ward, Path(folder, "few"))
    print(f"{arguments.children} simulated children of {arguments.hours:g} h")
    for name, (seconds, megabytes, said) in runs.items():
        print(f"{name:18} {seconds:7.1f} s CPU {seconds / first[0]:7.1%} {megabytes:6.0f} MB  {said}")


if __name__ == "__main__":
    main()
