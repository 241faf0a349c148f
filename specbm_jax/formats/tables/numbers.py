"""A column of numbers: exact parsing, and one decimal mark for the whole column."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specbm_jax.formats.origin import Lines, Origin, show
from specbm_jax.formats.tables import arrow

MISSING = re.compile(r"(?i)[-+]?(nan|inf|infinity)|na|n/a|#n/a|<na>|null|none|\?|-")
COUNT = re.compile(r"\+?[0-9]{1,30}(\.0*)?|[0-9](\.[0-9]{1,30})?[eE]\+?[0-9]{1,2}")
_PLAIN = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
_ANY_NUMBER = re.compile(r"[-+−]?([0-9]+([.,][0-9]+)*\.?|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_GROUPED = "^[-+−]?[1-9][0-9]{0,2}([%s][0-9]{3})+([%s][0-9]*)?$"
_SPACES = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"


def is_number(field: str) -> bool:
    """Whether a field is a number under some decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(field))


def parse_counts(fields: list[str]) -> list[int] | None:
    """The fields of a header as whole numbers, or None if one is something else."""
    if all(COUNT.fullmatch(field) and float(field).is_integer() for field in fields):
        return [int(float(field)) for field in fields]
    return None


def counts_rows(fields: list[str], *starts: int) -> bool:
    """Whether the fields count upwards by ones, from one of the `starts`."""
    numbers = parse_counts(fields)
    return any(numbers == list(range(start, start + len(fields))) for start in starts)


class Numbers:
    """Collects finite float64 values. `noun` names one of them in messages."""

    def __init__(
        self, origin: Origin, noun: str, decimal: str | None = None, delimiter: str = " "
    ) -> None:
        self._origin, self._noun, self._decimal = origin, noun, decimal
        # Semicolons hint at a locale in which 1.234 is a whole number.
        self._trusted = set() if delimiter == ";" else {"."}
        self._examples: dict[str, list[tuple[int, str]]] = {".": [], ",": []}  # (line, field)
        self._chunks: dict[int, np.ndarray] = {}  # by first line

    def add(self, strings: pa.StringArray, lines: Lines) -> None:
        raw = arrow.characters(strings)[0].tobytes()
        plain = strings
        if self._decimal is None:
            if b"," in raw and b"." in raw:  # 1,234.5 and 1.234,5 have one reading each
                both = pc.match_substring_regex(plain, r",.*\.|\..*,")
                point_last = pc.match_substring_regex(plain, r"\.[0-9]*$")
                by_last_mark = pc.if_else(
                    point_last, _ungroup(plain, ",", "."), _ungroup(plain, ".", ",")
                )
                plain = pc.if_else(both, by_last_mark, plain)
                raw = arrow.characters(plain)[0].tobytes()
            for mark in ".,":
                if (offset := raw.find(mark.encode())) >= 0:
                    self._witness(mark, offset, plain, lines)
        elif self._decimal == "comma":
            plain = pc.replace_substring(_ungroup(plain, ".", ","), ".", "?")
        elif b"," in raw:
            plain = _ungroup(plain, ",", ".")
        if b"," in raw and self._decimal != "point":
            plain = pc.replace_substring(plain, ",", ".")
        for letter, spelling in (("D", "e"), ("d", "e"), ("−", "-")):
            if letter.encode()[:1] in raw:  # one byte is far faster to search for than three
                plain = pc.replace_substring(plain, letter, spelling)
        if b" " in raw or b"'" in raw or not raw.isascii():
            plain = _ungroup(pc.utf8_trim_whitespace(plain), _SPACES, ".")
        try:
            values = arrow.to_numpy(pc.cast(plain, pa.float64()), np.float64)
            faulty = ~np.isfinite(values)
        except pa.ArrowInvalid:
            values, faulty = np.empty(0), ~_matches(plain, f"^{_PLAIN}$")
        if faulty.any() or not len(values):
            index = int(faulty.argmax())
            field = strings[index].as_py()
            cause = f"the {self._noun} {show(field)} is not a finite number"
            if is_number(field) and not re.fullmatch(_PLAIN.replace("eE", "eEdD"), field):
                cause += "; if it groups thousands, pass --decimal point or --decimal comma"
            raise self._origin.error(cause, int(lines[index]))
        self._chunks[int(lines[0])] = values

    def finish(self) -> np.ndarray:
        seen = {mark: min(examples) for mark, examples in self._examples.items() if examples}
        for mark, (line, field) in seen.items():
            if mark not in self._trusted or (mark == "," and "." in seen):
                cause = f"the {mark!r} in {show(field)} may mark decimals or group thousands"
                raise self._origin.error(f"{cause}; pass --decimal point or --decimal comma", line)
        if "," in seen and (note := "decimal commas") not in self._origin.notes:
            self._origin.notes.append(note)
        return arrow.concatenate([self._chunks.pop(line) for line in sorted(self._chunks)])

    def _witness(self, mark: str, offset: int, strings: pa.StringArray, lines: Lines) -> None:
        """Keep an example of the mark, and trust it once a field shows that it is no grouping."""
        first = int(np.searchsorted(arrow.characters(strings)[1], np.int32(offset), "right")) - 1
        self._examples[mark].append((int(lines[first]), strings[first].as_py()))
        if mark not in self._trusted:
            grouped = _matches(strings, _GROUPED % (mark, "_"))
            if (_matches(strings, f"[{mark}]") & ~grouped).any():
                self._trusted.add(mark)


def _matches(strings: pa.StringArray, pattern: str) -> np.ndarray:
    return arrow.to_numpy(pc.cast(pc.match_substring_regex(strings, pattern), pa.int8()), np.bool_)


def _ungroup(strings: pa.StringArray, marks: str, decimal: str) -> pa.StringArray:
    """Remove the marks from the fields in which they group digits by threes."""
    grouped = pc.match_substring_regex(strings, _GROUPED % (marks, decimal))
    return pc.if_else(grouped, pc.replace_substring_regex(strings, f"[{marks}]", ""), strings)
