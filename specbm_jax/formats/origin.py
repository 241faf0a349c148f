"""Where data came from, for error messages and for the summary; and the limits on its size."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.files import require_memory

MAX_SIZE = 2**31 - 1  # positions are int32
_BYTES_PER_ROW = 200  # less than any solve needs for a row of its matrix

Lines = Sequence[int] | np.ndarray


@dataclass
class Origin:
    name: str
    notes: list[str] = field(default_factory=list)
    lines: list[Lines] = field(default_factory=list)  # each record's line, a chunk at a time
    doubts: list[str] = field(default_factory=list)  # other readings, with their flags
    in_rows: bool = False  # the text stands for a binary table, below a line of names

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError("; ".join([f"{self.place(line)}: {cause}", *self.doubts]))

    def place(self, line: int | None) -> str:
        if self.in_rows and line is not None:
            return f"{self.name}, row {max(line - 1, 1)}"
        return self.name if line is None else f"{self.name}, line {line}"

    def line_of(self, record: int) -> int | None:
        for chunk in self.lines:
            if record < len(chunk):
                return int(chunk[record])
            record -= len(chunk)
        return None

    def refuse(self, faulty: np.ndarray, cause: str, *shown: np.ndarray) -> None:
        """Fail at the first faulty record. Its items of `shown` fill the braces of `cause`."""
        if faulty.any():
            record = int(faulty.argmax())
            items = (show(array[record]) for array in shown)
            raise self.error(cause.format(*items), self.line_of(record))

    def check_size(self, size: int, noun: str, line: int | None = None) -> None:
        """Refuse a dimension that cannot be held, before anything of that size is allocated."""
        if size < 1:
            raise self.error(f"there are no {noun}", line)
        if size > MAX_SIZE:
            raise self.error(f"{size:,} {noun} are over the limit of {MAX_SIZE:,}", line)
        require_memory(size * _BYTES_PER_ROW, f"{self.place(line)}: a problem of {size:,} {noun}")

    def check_count(self, declared: int, found: int, noun: str, line: int) -> None:
        if declared != found:
            hint = ": is it truncated?" if found < declared else ""
            cause = f"the header declares {declared:,} {noun}, but the file lists {found:,}{hint}"
            raise self.error(cause, line)

    def positions(self, numbers: np.ndarray, low: int, high: int, noun: str) -> np.ndarray:
        """Whole numbers in low..high as int32 positions from 0."""
        self.refuse(numbers != np.rint(numbers), noun + " {} is not a whole number", numbers)
        outside = (numbers < low) | (numbers > high)
        self.refuse(outside, f"{noun} {{}} is out of the range {low} to {high}", numbers)
        return (numbers - low).astype(np.int32)

    def note(self, verb: str, count: int, noun: str, rest: str = "") -> None:
        if count:
            self.notes.append(f"{verb} {counted(count, noun)} {rest}".rstrip())

    def summary(self, content: str) -> str:
        warnings = (f"warning: {doubt}" for doubt in self.doubts)
        return "; ".join([f"{self.name}: {content}", *self.notes, *warnings])


def counted(count: int, noun: str) -> str:
    if count != 1:
        noun = noun.replace("vertex", "vertice").replace("entry", "entrie") + "s"
    return f"{count:,} {noun}"


def show(item: object) -> str:
    """An id, a number or a piece of a file as a message quotes it: short, and on one line."""
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    if isinstance(item, str):
        return repr(str(item) if len(item) <= 60 else item[:57] + "...")
    return str(item).removesuffix(".0")
