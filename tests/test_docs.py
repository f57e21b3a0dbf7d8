"""The manual's ``sh`` and ``python`` blocks run as written, and its links lead somewhere."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest

import sleepnet
from sleepnet.data.simulator.cohort import simulate_cohort

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "experiments" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@pytest.fixture(scope="module")
def long_night(tmp_path_factory):
    return simulate_cohort(tmp_path_factory.mktemp("long"), "adult", subjects=1, hours=4.0, seed=12)[0]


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


@pytest.mark.parametrize("name", ["Hypnogram", "score"])
def test_docstring_examples_are_true(name):
    (example, *_) = doctest.DocTestFinder().find(
        getattr(sleepnet, name), globs={n: getattr(sleepnet, n) for n in sleepnet.__all__}
    )
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
