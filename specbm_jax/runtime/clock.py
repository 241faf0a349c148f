"""When a solve must stop: the time limit and signals, seen alike by all its processes."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from specbm_jax.runtime.devices import Devices
from specbm_jax.status import Status

_REASONS = (None, Status.TIME_LIMIT, Status.INTERRUPTED)
# After a request to stop, a step may still end in this time, and then its proof, and then the rest.
_SECONDS_FOR_A_STEP = 0.2
_SECONDS_FOR_A_PROOF = 0.45
_SECONDS_FOR_ALL = 0.7


class Abandoned(Exception):
    """There is no time left to wait for a program."""

    def __init__(self, reason: Status) -> None:
        self.reason = reason


@dataclass
class Clock:
    began: float
    time_limit: float | None = None
    devices: Devices = field(default_factory=Devices)
    interrupted_at: float = math.inf
    grace: float = _SECONDS_FOR_ALL

    def seconds_since(self, moment: float) -> float:
        return self.devices.largest(time.perf_counter() - moment)

    def reason_to_stop(self, next_takes: float = 0) -> Status | None:
        """With `next_takes`, also if that much more work would end too late for a proof."""
        own = self._own_reason(ahead=max(next_takes - _SECONDS_FOR_A_STEP, 0))
        return _REASONS[int(self.devices.largest(_REASONS.index(own)))]

    def must_conclude(self) -> bool:
        return self.devices.largest(self._overtime()) > _SECONDS_FOR_A_PROOF

    def check_patience(self) -> None:
        """Raise `Abandoned` if a stop is overdue. Several processes can only stop together."""
        if self._overtime() > self.grace and self.devices.processes == 1:
            raise Abandoned(self._own_reason() or Status.TIME_LIMIT)

    @contextlib.contextmanager
    def without_grace(self) -> Iterator[None]:
        grace, self.grace = self.grace, 0
        try:
            yield
        finally:
            self.grace = grace

    def _overtime(self) -> float:
        deadline = self.began + (math.inf if self.time_limit is None else self.time_limit)
        return max(time.perf_counter() - min(deadline, self.interrupted_at), -1)

    def _own_reason(self, ahead: float = 0) -> Status | None:
        if self.interrupted_at < math.inf:
            return Status.INTERRUPTED
        spent = time.perf_counter() + ahead - self.began
        late = self.time_limit is not None and spent >= self.time_limit
        return Status.TIME_LIMIT if late else None

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM asks for a clean stop. A second one acts as usual."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
        # A program that has its own handler, or ignores the signal, keeps that.
        defaults = (signal.SIG_DFL, signal.default_int_handler)
        previous: dict[int, Any] = {
            n: signal.getsignal(n) for n in numbers if signal.getsignal(n) in defaults
        }

        def ask_to_stop(number: int, _: Any) -> None:
            # `timeout` and some schedulers deliver one request twice in the same instant.
            if self.interrupted_at == math.inf:
                self.interrupted_at = time.perf_counter()
            elif time.perf_counter() - self.interrupted_at > 0.1:
                signal.signal(number, previous[number])
                signal.raise_signal(number)

        for number in previous:
            signal.signal(number, ask_to_stop)
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
