"""The recordings that one server leads through: a single one, or the audits of a study, child after child."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sleepnet.core.errors import InputError, warn
from sleepnet.evaluation.audit import load_audit
from sleepnet.io.outputs import sole_writer
from sleepnet.review.scoring_file import ScoringFile, count_answers
from sleepnet.review.session import Auditing, Session
from sleepnet.studies.folder import ChildAudit, audits, rerun_command

_SHORT_EPOCHS, _SHORT_SECONDS = 1500, 1.0  # a night is staged in about this time, and then opens complete


@dataclass
class Item:
    """A recording to score. It is opened when its page is first asked for."""

    title: str
    open: Callable[[ExitStack], Session]  # what it puts on the stack is kept until the server stops
    left_at_start: int = 0
    session: Session | None = None
    unreadable: bool = False

    @property
    def left(self) -> int:
        """How many epochs of its audit have no answer yet."""
        if self.session is None:
            return self.left_at_start
        return len(set(self.session.sample) - self.session.stages.keys())


class Worklist(ExitStack):
    """Opens each item's session once, and closes them all at the end of a ``with`` block.

    Every request names its item, so that a tab that was left open cannot score into another child's file.
    """

    def __init__(self, items: Sequence[Item]) -> None:
        super().__init__()
        self.items, self._opening = items, threading.Lock()

    def session(self, number: int) -> Session:
        """Give an item's session, and start it if it is new."""
        item = self.items[number]
        if item.session is None:
            with self._opening, ExitStack() as held:  # which frees the scoring's lock if opening fails
                item.session = item.session or self._started(item.open(held), held)
                self.push(held.pop_all())
        return item.session

    @staticmethod
    def _started(session: Session, held: ExitStack) -> Session:
        short = session.overview.count <= _SHORT_EPOCHS
        held.callback(session.close)
        session.start(0.0 if short else _SHORT_SECONDS)  # days take long anyway, so the first epoch goes ahead of them
        session.wait(_SHORT_SECONDS if short else 0.0)
        return session

    def to_show(self, wanted: int | None = None) -> int:
        """Open the ``wanted`` item, or else the first unfinished one that can be opened, and give its number."""
        *first, last = sorted(range(len(self.items)), key=lambda at: (at != wanted, not self.items[at].left))
        for number in first:
            try:
                self.session(number)
                return number
            except (InputError, OSError) as error:
                self.items[number].unreadable = True
                warn(f"{self.items[number].title} is passed over. {error}")
        self.session(last)
        return last


def study_items(folder: Path) -> list[Item]:
    """List the audits that `sleepnet study` has drawn in a folder."""

    def opened(child: ChildAudit, offset: float, stack: ExitStack) -> Session:
        recording = child.open()
        stack.enter_context(sole_writer(child.checked))
        scoring = ScoringFile(child.checked, recording, offset=offset)
        advice = f"These figures are before fine-tuning. When you have finished scoring, run: {rerun_command(folder)}"
        return Session(
            recording, scoring, title=child.subject, eeg=child.eeg, auditing=Auditing(None, advice, child.staged)
        )

    items = []
    for child in audits(folder):
        if (audit := load_audit(child.checked)) is not None:
            left = max(len(audit.epochs) - count_answers(child.checked), 0)
            items.append(Item(child.subject, partial(opened, child, audit.offset), left))
    if not items:
        raise InputError(f"The study in {folder} has no audit to score. Run `sleepnet study` again with --audit 120.")
    return items
