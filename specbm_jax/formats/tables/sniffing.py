"""Tells from the first lines of a table what its delimiter, title and header are."""

import re
from collections.abc import Callable, Container
from dataclasses import dataclass, replace

from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import show
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.fields import Layout, split_line
from specbm_jax.formats.tables.numbers import MISSING, counts_rows, is_number
from specbm_jax.formats.tables.roles import is_default_header, names_ids
from specbm_jax.formats.tables.rows import Row, only_numbers, split_rows

_TITLE_LINES = 30


@dataclass(frozen=True)
class Table:
    layout: Layout
    names: list[str] | None  # from the header
    filled: list[int]  # the columns that are not empty
    sample: list[Row]  # the first records
    whole: bool  # whether they are all

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for _, row in self.sample]

    def without_first_record(self) -> "Table":
        first = self.sample[1][0] if len(self.sample) > 1 else None
        return replace(self, layout=replace(self.layout, first=first), sample=self.sample[1:])


def sniff(text: Text, options: Options, known_ids: Container[str] = ()) -> Table:
    rows, whole, delimiter, width, comments = split_rows(text, options)
    header = None if options.header is False else _row_names_header(rows, width)
    if header is not None:
        start, rows[header] = header + 1, (rows[header][0], ["", *rows[header][1]])
    else:
        start, header = _find_body(text, rows, width, options.header, known_ids)
        if header is not None and delimiter == " " and not (options.columns or options.header):
            # Any title of three words would pass for the header of three columns.
            line, row = rows[header]
            header = header if names_ids(row) or line.content.count('"') == 2 * width else None
    if start == len(rows):
        raise text.origin.error("no rows of data follow this line", rows[-1][0].number)
    if titles := [line for line, _ in rows[: start - (header is not None)]]:
        text.origin.notes.append(f"skipped the title {show(titles[0].content.strip())}")
        text.origin.note("skipped", len(titles) - 1, "more line", "above the table")
    names, header_line = None, b""
    if header is not None:
        names, header_line = rows[header][1], rows[header][0].content.encode()
    elif options.header is None:
        names = _commented_header(text, rows[start][0], delimiter, width)
    sample = rows[start:]
    filled = [
        index
        for index in range(width)
        if any(row[index] for row in (names or [], *(row for _, row in sample)) if index < len(row))
    ]
    layout = Layout(sample[0][0], width, delimiter, _cleaner(comments, header_line))
    return Table(layout, names and (names + [""] * width)[:width], filled, sample, whole)


def _row_names_header(rows: list[Row], width: int) -> int | None:
    """R's write.table names every column but the first, which names the rows."""
    for index, (line, names) in enumerate(rows[:_TITLE_LINES]):
        body = rows[index + 1 :]
        if len(names) != width - 1 or width < 3 or any(map(is_number, names)) or not all(names):
            continue
        labels = [row[0] for _, row in body]
        if not body or any(len(row) != width for _, row in body) or len({*labels}) < len(body):
            continue
        if line.content.count('"') == 2 * len(names):
            if all(below.content.lstrip().startswith('"') for below, _ in body):
                return index
        elif (names_ids(names) or names[:2] == ["V1", "V2"]) and counts_rows(labels, 1):
            # The edges of a path count the rows too, and its header may just omit the weight.
            is_path = labels[1:] == [row[1] for _, row in body[:-1]]
            if not is_path and len({row[-1] for _, row in body}) > 1:
                return index
    return None


def _find_body(
    text: Text,
    rows: list[Row],
    width: int,
    header: object,
    known_ids: Container[str],
) -> tuple[int, int | None]:
    """The indices in `rows` of the first record and of the header."""
    regular = [row for _, row in rows if len(row) == width]
    body = regular[len(regular) // 2 :]
    numeric = [i for i in range(width) if 2 * sum(is_number(row[i]) for row in body) > len(body)]
    used = [i for i in range(width) if any(row[i] for row in body)] or [0]
    named = [i for i in used[:2] if i not in numeric]
    head = rows[:_TITLE_LINES]

    def recurs(line: Line, name: str, end: int) -> bool:
        word = re.escape(name.encode())
        pattern = re.compile(word + rb'(?<=[\s,;:|"]' + word + rb')(?![^\s,;:|"])')
        return name in known_ids or bool(name and pattern.search(text.data, line.end - 1, end))

    start, doubtful = len(head), None
    for index, (line, row) in enumerate(head):
        fits = len(row) >= width and sum(map(bool, row)) > 1 and not any(row[width:])
        if fits and header is not False and names_ids(row) and not any(map(is_number, row)):
            short = [row[i] for i in named if len(row[i]) == 1]  # u, v, i or j may be vertices
            if not any(recurs(line, name, len(text.data)) for name in short):
                return index + 1, index
        cells = [row[i] if i < len(row) else "" for i in range(width)]
        numbers = [is_number(cells[i]) or bool(MISSING.fullmatch(cells[i])) for i in numeric]
        below = [other for _, other in rows[index + 1 :] if len(other) == width]
        if fits and below and not cells[0] and 0 in used:  # pandas leaves its index without a name
            default = counts_rows([*filter(None, cells)], 0) or not any(map(is_number, cells))
            if (default and header is not False) or below[0][0] == "0":
                return index + 1, index
        if header is None and len(below) > 1 and is_default_header(row):
            columns = zip(*below, strict=True)
            if any(not any(map(is_number, column)) for column in columns):
                return index + 1, index
        is_record = is_number(cells[used[0]]) or (fits and bool(numbers) and all(numbers))
        is_record = is_record or only_numbers(line.content)
        if not is_record and len(row) > 1 and (fits or len(row) < width):
            end = rows[-1][0].end if numeric and not any(numbers) else len(text.data)
            ids = used[:2] if fits and any(numbers) else named
            is_record = any(not is_number(cells[i]) and recurs(line, cells[i], end) for i in ids)
        if is_record:
            start = index
            break
        if fits and doubtful is None and (any(numbers) or not numeric or header is False):
            doubtful = index
    else:
        if doubtful is None and len(rows) > len(head):
            raise text.origin.error("no table of data starts here", rows[0][0].number)

    if doubtful is not None and header is None:
        line = rows[doubtful][0]
        cause = f"{show(line.content)} may be a header or data; pass --header yes or --header no"
        raise text.origin.error(cause, line.number)
    start = start if doubtful is None else doubtful
    if header is False:
        return start, None
    if start and doubtful is None and sum(map(bool, above := rows[start - 1][1])) > 1:
        line = rows[start - 1][0]
        if len(above) >= len(used) and not any(above[width:]):
            return start, start - 1
        if names_ids(above) and len(above) < len(used):
            cause = f"the header names {len(above)} columns, but the rows have {len(used)}"
            raise text.origin.error(f"{cause}; to skip it, pass --header no", line.number)
    return (start + 1, start) if header and start < len(rows) else (start, None)


def _commented_header(text: Text, first: Line, delimiter: str, width: int) -> list[str] | None:
    """The names in a comment just above the data, as SNAP and numpy.savetxt write them."""
    above = text.data[max(0, first.start - 4096) : first.start].decode(errors="ignore")
    last = above.rstrip().rpartition("\n")[2]
    names = split_line(last.lstrip("#% "), delimiter)
    return names if last[:1] in "#%" and len(names) == width and names_ids(names) else None


def _cleaner(comments: re.Pattern[bytes], header: bytes) -> Callable[[bytes], bytes]:
    def clean(chunk: bytes) -> bytes:
        if b"#" in chunk or b"%" in chunk or (b"/" in chunk and b"//" in chunk):
            chunk = comments.sub(b"", chunk)
        if header and header[-1:] in chunk and header in chunk:  # files joined end to end
            chunk = re.sub(rb"(?m)^%s\r?$" % re.escape(header), b"", chunk)
        return chunk

    return clean
