"""What passes between the service and the process that works out its advice."""

from typing import NamedTuple

from dispatchd.plant.commitment_inputs import CommitmentInputs
from dispatchd.protocol.wire import Document


class Advice(NamedTuple):
    payload: bytes
    """Of the topic `commitment`."""
    shown: Document
    """For the console: without the intervals, but with their `starts`, and `online` for each unit that switches."""
    end_s: float


class Request(NamedTuple):
    area: str
    seq: int
    now_s: float
    start_s: float
    interval_s: int
    gap: float
    time_limit_s: float
    setup_text: str
    given: CommitmentInputs

    def answer(self) -> Advice:
        # The service's own process never needs HiGHS for this, and is smaller without it.
        from dispatchd.service.commitment.advice import advise

        return advise(self)
