import json

from sleepnet.report.feature_plots import note_figures
from sleepnet.report.plots import png_bytes
from sleepnet.training.classical.index import Index
from sleepnet.training.classical.method import Classical
from tests.training.feature_nights import make_fold


def test_every_note_is_drawn():
    method = Classical("lda", context=0, mrmr=3, forward_selection=True, search=0.5, learning_curve=True)
    notes = json.loads(json.dumps([method.fit(make_fold()).notes, Index().fit(make_fold()).notes]))
    figures = dict(note_figures(notes))
    assert len(figures) == 6
    assert all(png_bytes(figure).startswith(b"\x89PNG") for figure in figures.values())
    ranked = sorted(notes[0]["importances"], key=notes[0]["importances"].get, reverse=True)
    assert [label.get_text() for label in figures["Feature importance"].axes[0].get_yticklabels()] == ranked


def test_other_notes_give_no_figure():
    assert note_figures([{}, {"passes": 12}]) == []
