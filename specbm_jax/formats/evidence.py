"""The one rule for a file that can be read in several ways: each reading says how well it fits."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from specbm_jax.formats.origin import Origin


class Fit(IntEnum):
    NO = 0
    POSSIBLE = 1  # nothing rules it out, and nothing speaks for it
    PLAUSIBLE = 2  # as likely as the plain reading, which always has this fit
    STRONG = 3  # counts or symmetries agree too well for chance
    DECLARED = 4  # the file names its format


class Reading(NamedTuple):
    fit: Fit
    what: str  # completes "it may be ..."
    flag: str = ""  # what asks for this reading
    read: Callable[[], Any] = lambda: None


NOT_THIS = Reading(Fit.NO, "")


def settle(origin: Origin, readings: Iterable[Reading], line: int | None = None) -> Reading:
    """The reading that fits best. A tie is an error, and a possible rival is a warning."""
    best, *rivals = sorted(readings, key=lambda reading: -reading.fit)
    for rival in rivals:
        if rival.fit == best.fit < Fit.DECLARED:
            cause = f"it may be {best.what}, or {rival.what}; pass {best.flag} or {rival.flag}"
            raise origin.error(cause, line)
        if (best.fit, rival.fit) == (Fit.PLAUSIBLE, Fit.POSSIBLE):
            origin.doubts.append(f"if it is {rival.what}, pass {rival.flag}")
    return best


def challenge(origin: Origin, what: str, flag: str, rival: Reading, line: int | None) -> None:
    """Weigh the plain reading, which is under way, against one rival."""
    settle(origin, [Reading(Fit.PLAUSIBLE, what, flag), rival], line)
