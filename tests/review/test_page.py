"""The page in a real browser, with the command in a process of its own."""

import csv
import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import sleepnet
from sleepnet.evaluation.audit import load_audit
from tests.browser import LAPTOP, chromium, firefox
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


def drawn(page):
    page.wait_for_function("() => traces.dataset.epoch === epoch.value", polling=10)
    return int(page.input_value("#epoch"))


def press(page, *keys):
    """Press each key once its epoch is drawn. Give the epoch on show once they are saved."""
    for key in keys:
        drawn(page)
        page.keyboard.press(key)
    page.wait_for_selector("#saved:text('✓ Saved')")
    return drawn(page)


def column(path, name):
    with path.open(encoding="utf-8") as file:
        return {int(row["onset"]) // 30 + 1: row[name] for row in csv.DictReader(file)}


def on_disk(path):
    return column(path, "stage")


def test_keys_outlast_a_reload_a_second_tab_and_a_kill(browser, adults, tmp_path, cli):
    out = tmp_path / "scoring.csv"
    words = (adults / "adult_01.edf", "--out", out)
    with reviewing(browser, *words) as (server, tab):
        first = tab()
        assert press(first, *"w123Rn?") == 8
        assert list(on_disk(out).values()) == ["W", "N1", "N2", "N3", "REM", "NREM", "?"]
        assert press(first, "ArrowLeft", "ArrowLeft", "2", "Control+z") == 6 and on_disk(out)[6] == "NREM"
        assert press(first, "u") == 7 and 7 not in on_disk(out)

        press(first, "w", "w")
        first.keyboard.press("w")
        first.reload()
        first.wait_for_selector("#progress:text('9 of 120')")
        second = tab()
        assert press(second) == 10 and press(second, "ArrowLeft", "r", "3") == 11
        first.wait_for_selector("#progress:text('10 of 120')")
        press(first, "u")  # the second tab has scored that epoch since
        assert [on_disk(out)[epoch] for epoch in (8, 9, 10)] == ["W", "REM", "N3"]
        assert "Another `sleepnet" in cli("review", *words, "--no-browser").err

        second.click("#epoch")
        second.keyboard.type("31w")
        assert second.input_value("#epoch") == "31w"
        second.keyboard.press("Backspace")
        second.keyboard.press("Enter")
        assert drawn(second) == 31 and len(on_disk(out)) == 10
        second.click("#display-menu summary")
        second.focus("#eeg-low")
        second.keyboard.press("w")
        second.select_option("#eeg-sensitivity", "20")
        second.click("#negative-up")
        second.click("#help-button")
        second.click("#help button")
        assert press(second, "2") == 32 and press(second, "u") == 31 and len(on_disk(out)) == 10

        stalled = []
        second.route("**/api/traces*", lambda route: stalled.append(route))
        for key in ("End", "w", "w"):
            second.keyboard.press(key)
        assert (second.input_value("#epoch"), second.get_attribute("#traces", "data-epoch")) == ("120", "")
        assert "not on the screen" in second.inner_text("#toast") and "✓" in second.inner_text("#saved")
        second.unroute("**/api/traces*")
        assert drawn(second) == 120 and len(on_disk(out)) == 10

        out.write_text(out.read_text().replace(",W,", ",?,", 1))
        second.wait_for_selector("#toast:has-text('Took in 1 edit')")

        server.kill()
        server.wait()
        second.keyboard.press("w")
        second.wait_for_selector("#trouble:has-text('The server has stopped')")
        assert "✓" not in second.inner_text("#saved") and len(on_disk(out)) == 10
    with reviewing(browser, *words) as (_, tab):
        page = tab()
        assert press(page, "1") == 12 and len(on_disk(out)) == 11 and on_disk(out)[1] == "?"
        assert page.input_value("#eeg-sensitivity") == "20" and not page.is_checked("#negative-up")
        page.click("#display-menu summary")
        with page.expect_response("**/api/display*"):
            page.click("#reset")


def test_suggested_epochs_are_scored_and_fine_tuned_on(browser, adults, tmp_path, cli):
    recording, out = adults / "adult_01.edf", tmp_path / "scoring.csv"
    truth, staged = sleepnet.read_scoring(recording).stages, sleepnet.load_model(MODEL).stage(recording).stages
    with reviewing(browser, recording, "--out", out, "--model", MODEL, "--epochs", 40) as (_, tab):
        page = tab()
        page.wait_for_selector("#progress:text('0 of 40 suggested')")
        epoch = press(page)
        assert page.inner_text("#model-stage strong").startswith(staged[epoch - 1]) and not out.exists()
        press(page, "b")
        page.wait_for_selector("#model-stage:text('Blind scoring')")
        assert press(page, "Enter") == epoch and not out.exists()
        second = tab()
        assert second.inner_text("#model") == "Blind scoring" and "probabilities" not in second.text_content("#setup")
        second.close()
        unseen = press(page, "s")
        press(page, "w", "b")
        page.wait_for_selector("#model-stage strong")
        assert (column(out, "chosen_by"), column(out, "blind")) == ({unseen: "model"}, {unseen: "yes"})
        assert press(page, "u", "Shift+S") == epoch
        press(page, "Enter")
        assert on_disk(out) == {epoch: staged[epoch - 1]} and column(out, "blind") == {epoch: "no"}
        wrong = KEYS["N3" if staged[epoch - 1] != "N3" else "W"]
        assert press(page, "u", wrong) > epoch and press(page, "d") == epoch
        page.click("#finetune")
        page.wait_for_selector("#result:has-text('at least 25 scored epochs')")

        for _ in range(40):
            page.keyboard.press(KEYS[truth[drawn(page) - 1]])
        press(page)
        scored = on_disk(out)
        assert len(scored) == 40 and max(scored) > 110 and all(truth[at - 1] == scored[at] for at in scored)
        page.click("#finetune")
        page.wait_for_selector("#result-title:text('The model is fine-tuned')")
        page.reload()
        page.wait_for_selector("#result-table")

        after = sleepnet.load_model(tmp_path / "scoring.sleepnet").stage(recording)
        held = [at - 1 for at in scored if not after.used_for_finetuning[at - 1]]
        assert 4 <= len(held) <= 12 and after.used_for_finetuning.sum() == 40 - len(held)
        assert f"On {len(held)} epochs held back" in page.inner_text("#result-table")
        shown = page.locator("#result-table td").all_inner_texts()[:2]
        assert shown == [f"{int(100 * np.mean(one[held] == truth[held]) + 0.5)}%" for one in (staged, after.stages)]
        on_page = page.evaluate("async () => (await import('./night.js')).night.stages")
        assert on_page == after.stages.tolist()
    assert cli("finetune", MODEL, recording, "--scoring", out, "--out", tmp_path / "all.sleepnet").status == 0


def test_an_audit_is_blind_outlasts_a_restart_and_ends_in_intervals(browser, adults, tmp_path, cli):
    recording, out = adults / "adult_01.edf", tmp_path / "checked" / "adult_01.csv"
    truth, words = sleepnet.read_scoring(recording).stages, (recording, "--out", out, "--model", MODEL, "--audit")
    with reviewing(browser, *words, 10) as (_, tab):
        page, sent = tab(), []
        page.on("response", lambda response: "traces" in response.url or sent.append(response))
        page.wait_for_selector("#progress:text('0 of 10 checked')")
        first = drawn(page)
        outside = next(at for at in range(1, 121) if at - 1 not in load_audit(out).epochs)
        page.fill("#epoch", str(outside))
        page.keyboard.press("Enter")
        assert press(page, "w", "b", "y", "s") == first and not out.exists()
        press(page, "?")
        for _ in range(3):
            press(page, KEYS[truth[drawn(page) - 1]])
        fifth, text = drawn(page), page.text_content("#setup") + "".join(one.text() for one in list(sent))
        assert "probabilities" not in text and 'agreement":"' not in text and page.is_hidden("#audit")
    sample = load_audit(out).epochs
    with reviewing(browser, *words, 20) as (_, tab):
        page = tab()
        page.wait_for_selector("#progress:text('4 of 20 checked')")
        assert drawn(page) == fifth and load_audit(out).epochs[:10] == sample
        for _ in range(16):
            page.keyboard.press(KEYS[truth[drawn(page) - 1]])
        page.wait_for_selector("#audit-agreement:has-text('20 epochs; 1 could not be scored')")
        sleep = page.locator("#audit-table td:nth-child(2)").all_inner_texts()
    assert sorted((at - 1) // 6 for at in on_disk(out)) == list(range(20)) and on_disk(out)[first] == "?"
    assert {*column(out, "chosen_by").values(), *column(out, "blind").values()} == {"audit", "yes"}
    cli("stage", MODEL, recording, "--out", tmp_path / out.name)
    cli("stats", tmp_path / out.name, "--checked", out.parent, "--out", tmp_path / "sleep.csv")
    (row,) = csv.DictReader((tmp_path / "sleep.csv").read_text(encoding="utf-8").splitlines())
    own, value, low, high = (float(row[f"total_sleep_minutes{end}"]) for end in ("", "_estimate", "_low", "_high"))
    assert sleep == [f"{own:.0f}", f"{value:.0f}", f"{low:.0f} to {high:.0f}"]


def test_a_study_is_scored_child_after_child_and_takes_the_answers(browser, adults, tmp_path, cli):
    (ward := tmp_path / "ward").mkdir()
    for name in ("adult_01.edf", "adult_02.edf", "adult_03.edf"):
        shutil.copy(adults / name, ward)
    out, quick = tmp_path / "study", ("--no-microstructure", "--no-finetune", "--min-usable-hours", 0)
    assert cli("study", ward, "--model", MODEL, "--out", out, "--audit", 10, *quick).status == 0
    (ward / "adult_02.edf").unlink()
    with reviewing(browser, "--study", out) as (_, tab):
        page, left_open = tab(), tab()
        press(page, *"wwww2222?r")
        page.wait_for_selector("#audit-table td")
        assert "adult" not in page.content()
        page.keyboard.press("Enter")  # the second child's file is gone
        page.wait_for_selector("#items:has-text('cannot be opened')")
        press(page, "3")
        press(left_open, "1")
    first, third = (list(on_disk(path).values()) for path in sorted((out / "checked").glob("*.csv")))
    assert len(first) == 10 and first.count("N1") == 1 and third == ["N3"]


def test_the_screen_is_true_to_scale_and_the_overview_leads_to_epochs(browser, tmp_path):
    samples = 37.5 * np.sin(2 * np.pi * 2 * np.arange(100 * 3000) / 100)
    samples[100 * 1800 : 100 * 1920] = 0
    samples[100 * 90 : 100 * 120] *= 400 / 75
    path = write_edf(tmp_path / "sine.edf", {"C3-M2": samples, "Chin": np.zeros_like(samples)}, rate=100)
    rows_of_eeg = """() => {
        const canvas = document.getElementById("traces"), rows = [];
        const { data } = canvas.getContext("2d").getImageData(300, 0, 200, canvas.height - 20);
        for (let at = 0; at < data.length; at += 4)
            if (data[at] < 190 && data[at + 2] >= data[at + 1] && data[at + 2] > data[at]) rows.push(at / 800 | 0);
        return [rows[0], rows.at(-1)];
    }"""
    with reviewing(browser, path, "--out", tmp_path / "scoring.csv") as (_, tab):
        page = tab()
        press(page, "ArrowRight")
        assert np.ptp(page.evaluate(rows_of_eeg)) == pytest.approx(75 / 5 * 96 / 25.4, abs=2)  # at 5 µV/mm
        page.click("#display-menu summary")
        page.select_option("#eeg-sensitivity", "10")
        press(page, "ArrowRight")
        assert np.ptp(page.evaluate(rows_of_eeg)) == pytest.approx(75 / 10 * 96 / 25.4, abs=2)
        press(page, "Escape", "ArrowRight")
        top, bottom = page.evaluate(rows_of_eeg)
        assert bottom - top == pytest.approx(400 / 10 * 96 / 25.4, abs=2) and top >= 20
        y = page.locator("#traces").bounding_box()["y"] + (top + bottom) / 2
        page.mouse.move(400, y)
        page.mouse.down()
        page.mouse.move(430, y + 500 / 10 * 96 / 25.4)  # well into the lane of the chin, which has twice the gain
        page.mouse.up()
        assert re.fullmatch(r"C3-M2 · .* · (49\d|50\d) µV", page.get_attribute("#traces", "data-ruler"))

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


@pytest.mark.skipif(not os.environ.get("SLEEPNET_TEST_FIREFOX"), reason="slow to start; set SLEEPNET_TEST_FIREFOX=1")
def test_firefox_scores_jumps_and_goes_blind(adults, tmp_path):
    out, enter = tmp_path / "scoring.csv", "\ue007"
    words = command("review", adults / "adult_01.edf", "--out", out, "--model", MODEL, "--no-browser")
    with firefox(tmp_path / "profile") as page, subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:

        def text(selector):
            return f"document.querySelector('{selector}').textContent"

        def at(epoch):
            page.until(f"document.getElementById('traces').dataset.epoch === '{epoch}'")
            page.until(f"{text('#saved')}.includes('✓')")

        try:
            page("Navigate", url=server.stdout.readline().strip())
            at(1)
            page.type("w")
            at(2)
            page.click("#epoch")
            page.type(f"31{enter}")
            at(31)
            page.click("#display-menu summary")
            page.click("#eeg-sensitivity option[value='20']")
            page.click("#negative-up")
            page.until(f"{text('#model-stage')}.includes('%')")
            page.type("b")
            page.until(f"{text('#model-stage')} === 'Blind scoring'")
            page.type("?")
            at(32)
            page("Refresh")
            at(32)
            page.type("r")
            at(33)
        finally:
            server.kill()
    assert on_disk(out) == {1: "W", 31: "?", 32: "REM"} and column(out, "blind")[32] == "yes"
