"""Hearing the topics that every unit has, such as `units/<id>/status`, whatever the broker does with wildcards."""

import time
from collections.abc import Collection, Iterable
from contextlib import suppress

from dispatchd.adapters.connection import Connection, SubscriptionRefusedError
from dispatchd.adapters.retained import RetainedReader

READ_RETRY_S = 30.0


def unit_topics(units: Iterable[str], kind: str) -> list[str]:
    return [f"units/{unit}/{kind}" for unit in units]


class UnitSubscription:
    """One kind of topic for all units: by a wildcard where the broker grants one, and otherwise by name."""

    def __init__(self, connection: Connection, kind: str, units: Collection[str]) -> None:
        self._connection, self._kind = connection, kind
        self._named: set[str] | None = set()
        if connection.limits.wildcards:
            with suppress(SubscriptionRefusedError):
                connection.subscribe(unit_topics("+", kind))
                self._named = None
        self.follow(units)

    def follow(self, units: Collection[str]) -> None:
        """Go on with the units of a fleet that has been reloaded."""
        if self._named is not None:
            self._connection.unsubscribe(unit_topics(sorted(self._named.difference(units)), self._kind))
            self._connection.subscribe(unit_topics(sorted(set(units) - self._named), self._kind))
            self._named = set(units)


class UnitReports:
    """The statuses and telemetry of a fleet: what is retained, and what is published from now on."""

    def __init__(
        self, listener: Connection, keeper: Connection, reader: RetainedReader, units: tuple[str, ...]
    ) -> None:
        self.units = units
        self.losses: list[str] = []
        """What the operator must be told, if the retained messages could not be read."""
        self._listener, self._reader = listener, reader
        self._want(units)
        self._subscriptions = UnitSubscription(listener, "telemetry", units), UnitSubscription(keeper, "status", units)
        self._read_retained()

    def catch_up(self, units: tuple[str, ...]) -> bool:
        """Follow a reloaded fleet, and now and then try again what could not be read. False if neither was due."""
        if units == self.units and not (self.losses and time.monotonic() > self._read_s + READ_RETRY_S):
            return False
        self._want(sorted(set(units) - set(self.units)))
        for subscription in self._subscriptions:
            subscription.follow(units)
        self._read_retained()
        self.units = units
        return True

    def _want(self, units: Collection[str]) -> None:
        if self._listener.limits.retain:
            self._reader.want(unit_topics(units, "status") + unit_topics(units, "telemetry"))

    def _read_retained(self) -> None:
        # Twice if need be, as a dispatch that misses a trip is worse than one that is a little late.
        for _ in range(2):
            try:
                self._reader.read()
                self.losses = []
                break
            except ConnectionError as error:
                if self._listener.ended.is_set():
                    raise
                self.losses = [f"retained messages could not be read by name, so a trip may have been missed ({error})"]
        self._read_s = time.monotonic()
