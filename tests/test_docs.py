"""The manual's ``sh`` and ``python`` blocks run as written, and its links lead somewhere."""

import ast
import doctest
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import sleepnet
from sleepnet.data.simulator.cohort import simulate_cohort

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "experiments" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in sorted((ROOT / "sleepnet").rglob("*.py"))
}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@pytest.fixture(scope="module")
def long_night(tmp_path_factory):
    return simulate_cohort(tmp_path_factory.mktemp("long"), "adult", subjects=1, hours=4.0, seed=12)[0]


@pytest.fixture(scope="module")
def examples_folder(adults, night, model_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    shutil.copytree(adults, folder / "cohort")
    shutil.copy(night, folder / "night.edf")
    shutil.copy(model_file, folder / "model.sleepnet")
    return folder


@each_page
@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
def test_the_examples_run(page, adults, long_night, model_file, tmp_path, monkeypatch, cli, no_report):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(adults, "cohort")
    shutil.copy(long_night, "night.edf")
    shutil.copy(model_file, "model.sleepnet")
    names = {}
    text = page.read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(sh|python|yaml)\n(.*?)^```", text, re.M | re.S):
        if named := re.match(r"# file: (\S+)", block):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(block, encoding="utf-8")
            continue
        if language == "yaml":
            continue
        if language == "python":
            exec(block, names)
            continue
        for words in filter(
            None, (shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines())
        ):
            assert words[0] == "sleepnet"
            outcome = cli(*words[1:])
            assert outcome.status == 0, f"{words}: {outcome.err}"


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")
@pytest.mark.parametrize("module", [name for name, source in SOURCES.items() if ">>> " in source])
def test_docstring_examples_run(module, examples_folder, monkeypatch, no_report):
    assert "+SKIP" not in SOURCES[module]
    monkeypatch.chdir(examples_folder)
    outcome = doctest.testmod(import_module(module), extraglobs={"sleepnet": sleepnet, "np": np})
    assert outcome.attempted and not outcome.failed


def test_the_manual_lists_every_finding_with_its_severities():
    found = {}
    for source in SOURCES.values():
        for call in ast.walk(ast.parse(source)):
            made = isinstance(call, ast.Call) and getattr(call.func, "id", "") == "Finding" and call.args
            if made and isinstance(code := call.args[0], ast.Constant):
                severities = re.findall(r"Severity\.(\w+)", ast.unparse(call.args[1]))
                found.setdefault(code.value, set()).update(name.lower().replace("_", " ") for name in severities)
    rows = re.findall(
        r"^\| `(\w+)` \| (.+) \| .{8,} \| .{5,} \|$", (ROOT / "docs/findings.md").read_text("utf-8"), re.M
    )
    assert len(found) > 40 and sorted(code for code, _ in rows) == sorted(found)
    assert not [code for code, listed in rows if not all(severity in listed for severity in found[code])]
