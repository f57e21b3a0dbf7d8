import re
from datetime import datetime

import matplotlib
import numpy as np
import pytest

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.report.page import Section, Table, write_page
from sleepnet.report.plots import clock_axis, draw_hypnogram, new_figure

pytestmark = pytest.mark.filterwarnings("error")


def test_peoples_text_stays_text(tmp_path):
    name = r"<script>$\nosuch{$ 睡眠"
    figure, axes = new_figure()
    axes.semilogy([1, 1000], label=name)
    axes.set_xticks([0], [name])
    axes.legend()
    section = Section(name, name, [Table([name], [[name]], name, name)], [(name, figure)], [(name, name, name)])
    settings = matplotlib.rcParams["font.size"]
    write_page(tmp_path / "page.html", name, [section], name, [name])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert page.count("&lt;script&gt;") == 15
    assert [source[:15] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image/png;"]
    assert matplotlib.rcParams["font.size"] == settings


def test_cells_are_formatted_and_figures_align_right():
    table = Table(["", "", ""], [["a", 0.12345, "N2"], ["b", np.int64(1200), None], ["c", np.nan, "7 h 05 min"]])
    assert [row[1] for row in table.cells] == ["0.123", "1,200", "–"]
    assert table.numeric == [False, True, False]


def test_the_clock_axis_marks_whole_hours_and_new_dates():
    _, axes = new_figure()
    draw_hypnogram(axes, Hypnogram.of(["W"] * 960, first_onset=1800))
    clock_axis(axes, datetime(2024, 2, 29, 22, 15))
    assert axes.get_xticks()[:2] == pytest.approx([0.75, 1.75])
    assert [label.get_text() for label in axes.get_xticklabels()][:3] == ["23:00\n29 Feb", "00:00\n1 Mar", "01:00"]
