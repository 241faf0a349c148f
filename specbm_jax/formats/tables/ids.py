"""The user's ids: whole numbers or names, and their positions in sorted order."""

import re
import unicodedata
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specbm_jax.files import require_memory
from specbm_jax.formats.origin import MAX_SIZE, Lines, Origin, show
from specbm_jax.formats.source import Text
from specbm_jax.formats.tables import arrow
from specbm_jax.formats.tables.numbers import MISSING, is_number

MAX_ID_LENGTH = 1000
FORMULA = re.compile(r"'*\s*[-=+@]|'*[\t\r]")  # text that a spreadsheet would evaluate
# 7, 7.0 and 7.000e+00 are one id. 007 and 7e3 are names, which keep their spelling.
_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9]*)([.,]0{1,2}|\.0*|(\.[0-9]+)?[eE]\+[0-9]{1,2})?")
_FRACTION = re.compile(r"[-+]?[0-9]*[.,][0-9]+([eE][-+]?[0-9]+)?")
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[\x80-\x9f]|^[^\x00-\x7f]{2}")
_ZERO = ord("0")
_SLICE = 1 << 16


class Ids:
    """Collects a column of ids, as integers for as long as they are plain digits."""

    def __init__(self) -> None:
        self._chunks: dict[int, np.ndarray | pa.StringArray] = {}  # by first line

    def add(self, strings: pa.StringArray, lines: Lines) -> None:
        data, offsets = arrow.characters(strings)
        lengths = np.diff(offsets)
        chunk = strings
        digits = data.min() >= _ZERO and data.max() <= _ZERO + 9 and lengths.max() <= 18
        if digits and not ((data.take(offsets[:-1]) == _ZERO) & (lengths > 1)).any():
            dtype = np.int32 if lengths.max() <= 9 else np.int64
            chunk = arrow.to_numpy(pc.cast(strings, pa.from_numpy_dtype(dtype)), dtype)
        self._chunks[int(lines[0])] = chunk

    def drain(self) -> list[np.ndarray | pa.StringArray]:
        return [self._chunks.pop(line) for line in sorted(self._chunks)]


def resolve(
    text: Text, columns: list[Ids], *, as_text: bool, check: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted ids that the columns share, and positions in them: (len(columns), records)."""
    chunks = [chunk for column in columns for chunk in column.drain()]
    if not as_text and all(isinstance(chunk, np.ndarray) for chunk in chunks):
        ids, positions = factorise(arrow.concatenate(chunks))
        return ids, positions.reshape(len(columns), -1)
    names, codes = _encode(chunks)
    del chunks
    if not (joined := "".join(names)).isascii() or "'" in joined:
        names = [_tidy(name) for name in names]
    numbers = None if as_text else _as_integers(names)
    if numbers is None and (doubt := _doubt(text, names, codes, check and not as_text)):
        index, cause = doubt
        record = int((codes == index).reshape(len(columns), -1).any(axis=0).argmax())
        raise text.origin.error(f"the id {show(names[index])} {cause}", text.origin.line_of(record))
    ids, order = factorise(as_names(names, text.origin) if numbers is None else numbers)
    if numbers is None and _may_be_alike(joined):
        folded = {unicodedata.normalize("NFKC", name).lower().rstrip(".") for name in names}
        rest = "unlike another only in letter case, width or a last full stop"
        text.origin.note("kept apart", len(ids) - len(folded), "id", rest)
    pa.default_memory_pool().release_unused()
    return ids, order[codes].reshape(len(columns), -1)


def resolve_names(text: Text, names: list[str], as_text: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sorted ids among names that a format marks as such, and each name's position."""
    text.origin.check_size(len(names), "ids")
    if not all(names):
        raise text.origin.error("an id is empty")
    column = Ids()
    column.add(arrow.from_strings(names), [0])
    ids, (positions,) = resolve(text, [column], as_text=as_text, check=False)
    return ids, positions


def factorise(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in order, as int64 or unicode, and each label's int32 position."""
    if labels.dtype.kind == "U":
        ids, positions = np.unique(labels, return_inverse=True)
        return ids, positions.astype(np.int32)
    low, high = int(labels.min()), int(labels.max())
    if high - low < min(4 * len(labels), MAX_SIZE):  # a table is much faster than a sort
        return _factorise_by_table(labels, low, high)
    encoded = pc.dictionary_encode(arrow.from_numpy(labels))
    ids, order = np.unique(
        arrow.to_numpy(encoded.dictionary, labels.dtype.type), return_inverse=True
    )
    return ids.astype(np.int64), order.astype(np.int32)[arrow.to_numpy(encoded.indices, np.int32)]


def _factorise_by_table(labels: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """In slices, so that the temporary indices stay in the processor's cache."""
    parts = [slice(start, start + _SLICE) for start in range(0, len(labels), _SLICE)]
    present, positions = np.zeros(high - low + 1, bool), np.empty(len(labels), np.int32)
    for part in parts:
        positions[part] = shifted = labels[part].astype(np.int64) - low
        present[shifted] = True
    if not present.all():
        table = np.cumsum(present, dtype=np.int32) - 1
        for part in parts:
            positions[part] = table.take(positions[part])
    return np.flatnonzero(present) + low, positions


def as_names(names: list[str], origin: Origin) -> np.ndarray:
    """A unicode array, in which every name takes the room of the longest."""
    longest = max(names, key=len)
    if len(longest) > MAX_ID_LENGTH:
        raise origin.error(f"the id {show(longest)} is over {MAX_ID_LENGTH:,} characters long")
    require_memory(12 * len(longest) * len(names), f"{origin.name}: holding the ids")
    return np.array(names, dtype=str)


def locate(wanted: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """The position of each wanted id among `ids`, or -1."""
    if wanted.dtype.kind == "U" and ids.dtype.kind != "U":
        names, codes = np.unique(wanted, return_inverse=True)
        numbers = [_as_integers([name]) for name in names.tolist()]
        found = locate(np.array([0 if n is None else n[0] for n in numbers], np.int64), ids)
        return np.where([n is None for n in numbers], -1, found).astype(np.int32)[codes]
    wanted = wanted.astype(str) if ids.dtype.kind == "U" else wanted
    order = np.argsort(ids)
    nearest = order[np.searchsorted(ids, wanted, sorter=order).clip(max=len(ids) - 1)]
    return np.where(ids[nearest] == wanted, nearest, -1).astype(np.int32)


def _encode(chunks: list[np.ndarray | pa.StringArray]) -> tuple[list[str], np.ndarray]:
    strings = [
        pc.cast(arrow.from_numpy(chunk), pa.string()) if isinstance(chunk, np.ndarray) else chunk
        for chunk in chunks
    ]
    encoded = pc.dictionary_encode(pa.chunked_array(strings)).chunks
    codes = np.concatenate([arrow.to_numpy(chunk.indices, np.int32) for chunk in encoded])
    return encoded[-1].dictionary.to_pylist(), codes


def _may_be_alike(joined: str) -> bool:
    return not joined.isascii() or "." in joined or joined not in (joined.lower(), joined.upper())


def _tidy(name: str) -> str:
    """One spelling for accents, and no apostrophe that only kept a formula as text."""
    name = unicodedata.normalize("NFC", name.strip())
    return name[1:] if name.startswith("'") and FORMULA.match(name) else name


def _as_integers(names: list[str]) -> np.ndarray | None:
    numbers = []
    for name in names:
        if len(name) > 40 or not _WHOLE.fullmatch(name):
            return None
        number = Decimal(name.replace(",", "."))
        if number != int(number) or abs(number) >= 2**63:
            return None
        numbers.append(int(number))
    return np.array(numbers, np.int64)


def _doubt(text: Text, names: list[str], codes: np.ndarray, check: bool) -> tuple[int, str] | None:
    """A name that is more likely a fault than an id, and why."""
    if text.encoding_guessed:
        for index, name in enumerate(names):
            if _NOT_WESTERN.search(name):
                return index, "is in an unknown code page; name it with --encoding"
    if not check:
        return None
    words = []
    for index, name in enumerate(names):
        if not is_number(name):
            words.append(index)
            if len(words) > 2:
                return None
    remedy = "if it is meant as a name, pass --ids text"
    for index in words:
        rare = 2 * len(words) < len(names) and np.count_nonzero(codes == index) == 1
        if rare or (MISSING.fullmatch(names[index]) and len(words) < len(names)):
            return index, f"is not a number, unlike the other ids; {remedy}"
    for index, name in enumerate(names if not words else ()):
        if _FRACTION.fullmatch(name) and not _WHOLE.fullmatch(name):
            return index, f"is not a whole number; choose other --columns or, {remedy}"
    return None
