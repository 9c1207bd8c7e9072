"""Which of a plant's statuses is in force: the last to arrive, unless its stamp proves it older."""

import math
import re

from dispatchd.model.errors import InputError
from dispatchd.model.times import iso
from dispatchd.plant.saved import Saved
from dispatchd.protocol.messages import UnitStatus
from dispatchd.protocol.wire import digest_of

REMEMBERED = 32
"""So many of each unit's statuses are known again when they come a second time."""


class Statuses:
    """What each unit's plant has last reported of it."""

    def __init__(self, saved: Saved, max_ahead_s: float) -> None:
        self._saved, self._max_ahead_s = saved, max_ahead_s
        self.latest = {name: UnitStatus.model_validate(s) for name, s in saved.recall_all("status/").items()}
        """An expired status is kept, so that an older one cannot take its place."""

    def take(self, name: str, status: UnitStatus, precision_s: float, retained: bool, now_s: float) -> bool:
        """False for one that is no news. Raises `InputError` for news that comes too late to count."""
        last, stamp_s = self.latest.get(name), status.time.timestamp()
        past = self._saved.recall(f"statuses/{name}", {"since_s": last.time.timestamp() if last else 0, "taken": []})
        mark = [stamp_s, digest_of(status.model_dump_json().encode())[:12]]
        # Under one stamp, a trip, a return and a second trip can be told apart only by their order.
        if last and (status == last or (mark in past["taken"] and (retained or status.time != last.time))):
            return False
        since_s = past["since_s"] if past["since_s"] <= now_s else 0  # The clock has been set back.
        if last and stamp_s + precision_s <= since_s:
            if retained or status.model_copy(update={"time": last.time}) == last:
                return False
            raise InputError(
                f"{status.model_dump_json(exclude_none=True)} is passed over, as it is older than the status in force, "
                f"of {iso(last.time.timestamp())}; if it holds, send it again with the present time"
            )
        # All that a stamp from the future shows is that its sender's clock is wrong, by no more than is let in.
        since_s = max(since_s, stamp_s if stamp_s <= now_s else now_s - self._max_ahead_s)
        self.latest[name] = status
        self._saved.remember(f"status/{name}", status.to_plain())
        taken = sorted([*past["taken"], mark])[-REMEMBERED:]
        self._saved.remember(f"statuses/{name}", {"since_s": since_s, "taken": taken})
        return True

    def in_force(self, time_s: float) -> dict[str, UnitStatus]:
        return {name: status for name, status in self.latest.items() if status.until_s > time_s}

    def offline(self, now_s: float) -> list[str]:
        """By their plants' word."""
        return [name for name, status in self.in_force(now_s).items() if status.online is False]

    def next_expiry_s(self, now_s: float) -> float:
        return min((status.until_s for status in self.in_force(now_s).values()), default=math.inf)


def precision_s(written: str) -> float:
    """How much later than its stamp a thing may have happened: 1 for 12:00:05Z, and 0.001 for 12:00:05.250Z."""
    match = re.search(r"\d\d:\d\d(:\d\d(?:[.,](\d+))?)?", written)
    return 60.0 if match and not match[1] else 0.1 ** min(len(match[2] or "") if match else 0, 6)
