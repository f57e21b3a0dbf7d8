"""The page in a real browser, with the command in a process of its own."""

import csv
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import sleepnet
from tests.browser import LAPTOP, chromium
from tests.support import command, write_edf

MODEL = Path(__file__).parents[1] / "released" / "v1" / "models" / "lda.sleepnet"
KEYS = {"W": "w", "N1": "1", "N2": "2", "N3": "3", "REM": "r"}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def reviewing(browser, *words):
    """The server and a function that opens a tab. No tab may meet an error, or ask anything of another address."""
    context, faults = browser.new_context(viewport=LAPTOP), []
    context.set_default_timeout(120_000)
    with subprocess.Popen(command("review", *words, "--no-browser"), stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().strip()
            assert address.startswith("http://127.0.0.1:")
            context.on("weberror", lambda error: faults.append(error.error))
            context.on("request", lambda asked: asked.url.startswith(address.split("?")[0]) or faults.append(asked.url))

            def tab():
                page = context.new_page()
                page.goto(address)
                page.wait_for_selector("#traces[data-epoch]")
                return page

            yield server, tab
        finally:
            server.kill()
            context.close()
    assert not faults


def press(page, *keys):
    """Give the epoch on show once the keys are saved."""
    for key in keys:
        page.keyboard.press(key)
    page.wait_for_selector("#saved:text('✓ Saved')")
    epoch = page.input_value("#epoch")
    page.wait_for_selector(f"#traces[data-epoch='{epoch}']")
    return int(epoch)


def on_disk(path):
    with path.open(encoding="utf-8") as file:
        return {int(row["onset"]) // 30 + 1: row["stage"] for row in csv.DictReader(file)}


def test_keys_outlast_a_reload_a_second_tab_and_a_kill(browser, adults, tmp_path, cli):
    out = tmp_path / "scoring.csv"
    words = (adults / "adult_01.edf", "--out", out)
    with reviewing(browser, *words) as (server, tab):
        first = tab()
        assert press(first, *"w123Rn?") == 8
        assert list(on_disk(out).values()) == ["W", "N1", "N2", "N3", "REM", "NREM", "?"]
        assert press(first, "ArrowLeft", "ArrowLeft", "2", "Control+z") == 6 and on_disk(out)[6] == "NREM"
        assert press(first, "u") == 7 and 7 not in on_disk(out)

        first.keyboard.type("www")
        first.reload()
        first.wait_for_selector("#progress:text('9 of 120')")
        second = tab()
        assert press(second) == 10 and press(second, "ArrowLeft", "r", "3") == 11
        first.wait_for_selector("#progress:text('10 of 120')")
        press(first, "u")  # the second tab has scored that epoch since
        assert [on_disk(out)[epoch] for epoch in (8, 9, 10)] == ["W", "REM", "N3"]
        assert "Another `sleepnet" in cli("review", *words, "--no-browser").err

        server.kill()
        server.wait()
        second.keyboard.press("w")
        second.wait_for_selector("#trouble:has-text('The server has stopped')")
        assert "✓" not in second.inner_text("#saved") and len(on_disk(out)) == 10
    with reviewing(browser, *words) as (_, tab):
        assert press(tab(), "1") == 12 and len(on_disk(out)) == 11


def test_suggested_epochs_are_scored_and_fine_tuned_on(browser, adults, tmp_path, cli):
    recording, out = adults / "adult_01.edf", tmp_path / "scoring.csv"
    truth, staged = sleepnet.read_scoring(recording).stages, sleepnet.load_model(MODEL).stage(recording).stages
    with reviewing(browser, recording, "--out", out, "--model", MODEL, "--epochs", 40) as (_, tab):
        page = tab()
        page.wait_for_selector("#progress:text('0 of 40 suggested')")
        epoch = press(page)
        assert page.inner_text("#model-stage strong").startswith(staged[epoch - 1]) and not out.exists()
        assert press(page, "b", "Enter") == epoch and page.inner_text("#model") == "Blind scoring" and not out.exists()
        press(page, "b", "Enter")
        assert on_disk(out) == {epoch: staged[epoch - 1]}
        wrong = KEYS["N3" if staged[epoch - 1] != "N3" else "W"]
        assert press(page, "u", wrong) > epoch and press(page, "d") == epoch
        page.click("#finetune")
        page.wait_for_selector("#result:has-text('at least 25 scored epochs')")

        for _ in range(40):
            page.keyboard.press(KEYS[truth[int(page.input_value("#epoch")) - 1]])
        press(page)
        scored = on_disk(out)
        assert len(scored) == 40 and max(scored) > 110 and all(truth[at - 1] == scored[at] for at in scored)
        page.click("#finetune")
        page.wait_for_selector("#result-title:text('The model is fine-tuned')")

        after = sleepnet.load_model(tmp_path / "scoring.sleepnet").stage(recording)
        held = [at - 1 for at in scored if not after.used_for_finetuning[at - 1]]
        assert 4 <= len(held) <= 12 and after.used_for_finetuning.sum() == 40 - len(held)
        assert f"On {len(held)} epochs held back" in page.inner_text("#result-table")
        shown = page.locator("#result-table td").all_inner_texts()[:2]
        assert shown == [f"{int(100 * np.mean(one[held] == truth[held]) + 0.5)}%" for one in (staged, after.stages)]
        drawn = page.evaluate("async () => (await import('./night.js')).night.stages")
        assert drawn == after.stages.tolist()
    assert cli("finetune", MODEL, recording, "--scoring", out, "--out", tmp_path / "all.sleepnet").status == 0


def test_the_screen_is_true_to_scale_and_the_overview_leads_to_epochs(browser, tmp_path):
    samples = 37.5 * np.sin(2 * np.pi * 2 * np.arange(100 * 3000) / 100)
    samples[100 * 1800 : 100 * 1920] = 0
    path = write_edf(tmp_path / "sine.edf", {"C3-M2": samples}, rate=100)
    height_of_ink = """() => {
        const canvas = document.getElementById("traces"), rows = [];
        const { data } = canvas.getContext("2d").getImageData(300, 30, 600, canvas.height - 60);
        for (let at = 0; at < data.length; at += 4) if (data[at] < 190) rows.push(at / 2400 | 0);
        return rows.at(-1) - rows[0];
    }"""
    with reviewing(browser, path, "--out", tmp_path / "scoring.csv") as (_, tab):
        page = tab()
        press(page, "ArrowRight")
        assert page.evaluate(height_of_ink) == pytest.approx(75 / 5 * 96 / 25.4, abs=2)  # at 5 µV/mm
        page.click("#display-menu summary")
        page.select_option("#eeg-sensitivity", "10")
        press(page, "ArrowRight")
        assert page.evaluate(height_of_ink) == pytest.approx(75 / 10 * 96 / 25.4, abs=2)

        left, width = 112, LAPTOP["width"] - 160
        page.click("#overview", position={"x": left + 0.255 * width, "y": 30})
        assert press(page) == 26
        page.mouse.wheel(0, -2000)
        page.wait_for_function("async () => (await import('./night.js')).night.edition > 0")
        page.click("#overview", position={"x": left + 0.999 * width, "y": 30})
        assert 30 < press(page) < 70
        for _ in range(5):
            press(page, "f")
            if "Flat signal" in page.inner_text("#flags"):
                break
        assert press(page) == 61
