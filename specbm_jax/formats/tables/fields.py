"""Splits the body of a text into columns of strings, a chunk at a time.

Arrow's CSV parser takes every regular chunk. Python's takes the others, and finds the line of a
fault.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from specbm_jax.formats.origin import Lines, Origin, counted, show
from specbm_jax.formats.source import LONGEST_LINE, Line, Text, check_lines
from specbm_jax.formats.tables import arrow

CHUNK_BYTES = 1 << 21
_MOST_THREADS = 4
_LONGEST_QUOTATION = 200  # lines
_UNIT_SEPARATOR = "\x1f"  # stands in for "::", since both parsers take a single character
_SPACE, _NEWLINE = b" \n"


class Column(Protocol):
    def add(self, strings: pa.StringArray, lines: Lines) -> None:
        """Take one chunk's fields. Chunks come from several threads, in any order."""


@dataclass(frozen=True)
class Layout:
    first: Line | None  # where the body starts; None if there is none
    width: int
    delimiter: str = " "  # a space stands for any run of white space
    clean: Callable[[bytes], bytes] = bytes  # blanks out comments, and keeps the line endings


def read_columns(text: Text, layout: Layout, columns: Mapping[int, Column]) -> int:
    """Feed each column its fields, record the lines in the text's origin, and count the records."""
    delimiter = layout.delimiter.replace("::", _UNIT_SEPARATOR)

    def parse(chunk: bytes, line_range: range) -> Lines:
        chunk = layout.clean(chunk)
        if delimiter == " ":
            chunk = _squeeze(chunk)
        elif layout.delimiter == "::":
            chunk = chunk.replace(b"::", delimiter.encode())
        shape = (line_range, delimiter, layout.width, list(columns))
        fields, lines = _split_regular(chunk, *shape) or _split_any(chunk, *shape, text.origin)
        for column, strings in zip(columns.values(), fields, strict=False):
            column.add(strings, lines)
        return lines

    # Results are taken in order, so the fault that is reported does not depend on timing.
    workers = min(pa.cpu_count(), _MOST_THREADS)
    pending: deque[Future[Lines]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for chunk, line_range in _chunks(text, layout.first):
            pending.append(pool.submit(parse, chunk, line_range))
            if len(pending) > 2 * workers:
                text.origin.lines.append(pending.popleft().result())
        text.origin.lines += [future.result() for future in pending]
    pa.default_memory_pool().release_unused()
    return sum(map(len, text.origin.lines))


def read_tokens(
    text: Text, first: Line | None, clean: Callable[[bytes], bytes], column: Column
) -> np.ndarray:
    """Feed the column every field of lines of any width, and give the line of each."""
    numbers = [np.empty(0, np.int32)]
    for chunk, line_range in _chunks(text, first):
        data = np.frombuffer(_squeeze(clean(chunk)), np.uint8)
        visible = data > _SPACE
        (ends,) = np.nonzero(visible[:-1] & ~visible[1:])
        if len(ends):
            offsets = np.append(0, np.cumsum(visible, dtype=np.int32)[ends]).astype(np.int32)
            buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data[visible])]
            numbers.append(np.cumsum(data == _NEWLINE, dtype=np.int32)[ends] + line_range.start)
            column.add(pa.Array.from_buffers(pa.string(), len(ends), buffers), numbers[-1])
    text.origin.lines = [np.concatenate(numbers)]
    return np.asarray(text.origin.lines[0])


def split_line(content: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        content = " ".join(content.split())
    if '"' not in content:
        return [field.strip() for field in content.split(delimiter)]
    if delimiter == "::":
        content, delimiter = content.replace("::", _UNIT_SEPARATOR), _UNIT_SEPARATOR
    try:
        fields = next(csv.reader([content], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [content]
    return [field.strip() for field in fields]


def without_comments(marks: bytes) -> Callable[[bytes], bytes]:
    """A cleaner for formats of numbers alone, where a mark starts a comment anywhere."""
    pattern = re.compile(b"[" + re.escape(marks) + rb"][^\r\n]*")
    return lambda chunk: pattern.sub(b"", chunk) if any(m in chunk for m in marks) else chunk


def _chunks(text: Text, first: Line | None) -> Iterator[tuple[bytes, range]]:
    """Pieces that end with a line ending, outside quotation marks, and their line numbers."""
    data = text.data
    start, line = (first.start, first.number) if first else (len(data), 0)
    check_lines(data, text.origin, LONGEST_LINE, start)
    while start < len(data):
        end = data.find(b"\n", start + CHUNK_BYTES) + 1 or len(data)
        if data.find(b'"', start, end) >= 0 and _count(data[start:end], b'"') % 2:
            closing = re.compile(rb'(?:[^"\n]*\n){0,%d}[^"\n]*"' % _LONGEST_QUOTATION)
            while (match := closing.match(data, end)) and end - start < 2 * CHUNK_BYTES + 4096:
                end = data.find(b"\n", match.end()) + 1 or len(data)
                if data.count(b'"', match.start(), end) % 2:
                    break
        chunk = data[start:end] if data[end - 1] == _NEWLINE else data[start:end] + b"\n"
        count = _count(chunk, b"\n")
        yield chunk, range(line, line + count)
        start, line = end, line + count


def _count(chunk: bytes, byte: bytes) -> int:
    """Several times faster than bytes.count."""
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord(byte)))


def _squeeze(chunk: bytes) -> bytes:
    """Leave one space between fields, and none at either end of a line."""
    if not chunk.isascii():
        chunk = chunk.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    if any(byte in chunk for byte in b"\t\r\f\v"):
        chunk = chunk.translate(bytes.maketrans(b"\t\r\f\v", b"    "))
    data = np.frombuffer(chunk, np.uint8)
    spare = data == _SPACE
    spare[1:] &= spare[:-1] | (data[:-1] == _NEWLINE)
    if spare.any():
        data = data[~spare]
    spare = data == _SPACE
    spare[:-1] &= data[1:] == _NEWLINE
    return (data[~spare] if spare.any() else data).tobytes()


def _split_regular(
    chunk: bytes, lines: Lines, delimiter: str, width: int, wanted: Sequence[int]
) -> tuple[list[pa.StringArray], Lines] | None:
    """None unless every line is blank, or is one record with all the wanted fields filled."""
    if b'"' in chunk and (_count(chunk, b'"') % 2 or f'{delimiter} "'.encode() in chunk):
        return None
    names = [str(index) for index in wanted]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(chunk),
            arrow_csv.ReadOptions(
                column_names=[str(index) for index in range(width)],
                use_threads=False,
                block_size=len(chunk) + 1,
            ),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=names,
                check_utf8=False,
            ),
        )
    except (pa.ArrowInvalid, OverflowError):
        return None
    if table.num_rows != len(lines):
        data = np.frombuffer(chunk.replace(b"\r\n", b"\n"), np.uint8)
        lengths = np.diff(np.flatnonzero(data == _NEWLINE), prepend=-1) - 1
        lines = lines[0] + np.flatnonzero(lengths)
    if table.num_rows != len(lines) or not len(lines):
        return None
    fields = []
    for column in table.columns:
        strings = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        if arrow.characters(strings)[0].min(initial=255) <= _SPACE:
            strings = pc.ascii_trim_whitespace(strings)
        offsets = arrow.characters(strings)[1]
        if (offsets[1:] == offsets[:-1]).any():
            return None
        fields.append(strings)
    return fields, lines


def _split_any(
    chunk: bytes, lines: range, delimiter: str, width: int, wanted: Sequence[int], origin: Origin
) -> tuple[list[pa.StringArray], Lines]:
    content = io.StringIO(chunk.decode(), newline=None)
    reader = csv.reader(content, delimiter=delimiter, skipinitialspace=True, strict=True)
    records, numbers, line = [], [], lines.start
    try:
        for record in reader:
            record = [field.strip(" \t\n\f\v") for field in record]
            if any(record):
                if fault := _fault(record, delimiter, width, wanted):
                    raise origin.error(fault, line)
                records.append([record[index] for index in wanted])
                numbers.append(line)
            line = lines.start + reader.line_num
    except csv.Error as error:
        raise origin.error(f"a quotation mark is unmatched ({error})", line) from error
    return [arrow.from_strings(column) for column in zip(*records, strict=True)], np.array(
        numbers, int
    )


def _fault(record: list[str], delimiter: str, width: int, wanted: Sequence[int]) -> str | None:
    if len(record) < width or any(record[width:]):
        content = delimiter.replace(_UNIT_SEPARATOR, "::").join(record)
        return f"{show(content)} has {counted(len(record), 'field')}, not {width}"
    for index in wanted:
        if not record[index]:
            return f"field {index + 1} is empty"
        if "\n" in record[index]:
            return f"field {index + 1} runs over several lines: a quotation mark is unmatched"
    return None
