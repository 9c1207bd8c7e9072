"""Opening the journal that the settings name. No other file knows what stands behind the interface."""

from contextlib import AbstractContextManager

from dispatchd.journal import sqlite_reader
from dispatchd.journal.interface import Journal, Reader
from dispatchd.journal.sqlite_writer import SqliteJournal
from dispatchd.model.errors import InputError
from dispatchd.protocol.wire import Document
from dispatchd.settings.service import Settings

MAX_HISTORY_BYTES = 16_000_000


def open_journal(settings: Settings) -> Journal:
    """For writing. Raises `InputError` if it belongs to another area or a newer release."""
    journal, area = SqliteJournal(settings.state_dir), settings.area
    if (owner := journal.saved.recall("area", area)) != area:
        journal.close()
        raise InputError(f"{journal.path}: is the journal of area {owner!r}; give {area!r} a state_dir of its own")
    journal.saved.remember("area", area)
    return journal


def reading(settings: Settings) -> AbstractContextManager[Reader]:
    """For any thread or process, whether or not the service is running. Raises `OSError` if it cannot be read."""
    return sqlite_reader.reading(settings.state_dir)


def recent_dispatches(settings: Settings, limit: int) -> list[Document]:
    """The latest that left for the broker, oldest first."""
    documents: list[Document] = []
    size = 0
    with reading(settings) as reader:
        for record in reader.records(newest_first=True, sent=True):
            if len(documents) >= limit or size > MAX_HISTORY_BYTES:
                break
            documents.append(record.published())
            size += len(record.document)
    return documents[::-1]
