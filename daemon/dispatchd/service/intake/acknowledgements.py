"""A forecast or status is acknowledged only once it is committed. Until then the broker keeps it."""

from collections.abc import Callable
from typing import NamedTuple

from dispatchd.journal.interface import Journal

SAVED_AS = "messages_taken"
REMEMBERED = 200
"""So many are known again after they were acknowledged, since the acknowledgement may not have reached the broker."""


class Acknowledgement(NamedTuple):
    """What the broker is owed for one message."""

    key: str
    """The same when the broker sends the message again, and another when its sender does."""
    redelivered: bool
    send: Callable[[], None]


class Acknowledgements:
    """It owns those that wait for a commit, and the record of which messages have been taken."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._waiting: list[Acknowledgement] = []
        self._taken: list[str] = journal.saved.recall(SAVED_AS, [])
        self._saved_at_entry = journal.last_entry

    def is_repeat(self, owed: Acknowledgement | None) -> bool:
        """Taken a second time, a trip that has ended would stop its unit again."""
        return owed is not None and owed.redelivered and owed.key in self._taken

    def after_commit(self, owed: Acknowledgement | None) -> None:
        """Its message has been dealt with, and whatever that changed waits in the journal."""
        if owed:
            self._waiting.append(owed)
            self._taken.append(owed.key)

    def save(self) -> None:
        """Before the next commit. Messages that were no news are not worth a commit of their own."""
        if self._waiting and self._journal.last_entry != self._saved_at_entry:
            self._journal.saved.remember(SAVED_AS, self._taken)
        self._saved_at_entry = self._journal.last_entry

    def send(self) -> None:
        """Just after a commit."""
        for owed in self._waiting:
            owed.send()
        del self._taken[: -max(REMEMBERED, len(self._waiting)) if self._waiting else 0]
        self._waiting.clear()
