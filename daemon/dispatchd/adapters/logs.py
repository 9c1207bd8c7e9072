"""Logs on standard error: lines for people, or one JSON object a line."""

import json
import logging

from dispatchd.model.times import iso
from dispatchd.settings.service import LogSettings


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Escaped, so that no message can forge a line or drive the terminal.
        message = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in record.getMessage())
        line = f"{iso(int(record.created))} {record.levelname.lower():<7} {message}"
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": iso(record.created), "level": record.levelname.lower(), "message": record.getMessage()}
        trace = {"trace": self.formatException(record.exc_info)} if record.exc_info else {}
        return json.dumps(line | getattr(record, "fields", {}) | trace)


def configure_logs(settings: LogSettings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if settings.format == "json" else _Text())
    level = logging.getLevelNamesMapping()[settings.level.upper()]
    # Libraries stay at warnings whatever the level: their debug lines show request headers.
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    logging.getLogger("dispatchd").setLevel(level)
    logging.captureWarnings(True)
