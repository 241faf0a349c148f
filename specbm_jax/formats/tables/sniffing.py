"""Tells from the first lines of a table what its delimiter, title and header are."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Container
from dataclasses import dataclass, replace

from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import show
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.fields import Layout, split_line
from specbm_jax.formats.tables.numbers import MISSING, is_number
from specbm_jax.formats.tables.roles import names_ids

MAX_COLUMNS = 10_000
_SAMPLE_LINES = 300
_TITLE_LINES = 30
_DELIMITERS = ("::", "\t", ";", "|", ",")
_COMMENT = r"(?:[#%]|//)"
_SPACED_COMMENT = _COMMENT + r"+(?![^ \t\r\n])"
_OTHER_FORMATS = {
    r"<\?xml|<graphml|<gexf|<!doctype|<html": "XML or HTML",
    r'\{\s*("|$)|\[\s*([\[{]|$)': "JSON",
    r"graph\s*\[|(strict )?(di)?graph\b.*\{": "GML or DOT",
    r"\*vertices\b": "Pajek's format",
    r"version \S+git-lfs": "a Git LFS pointer",
}


@dataclass(frozen=True)
class Table:
    layout: Layout
    names: list[str] | None  # from the header
    filled: list[int]  # the columns that are not empty
    sample: list[tuple[Line, list[str]]]  # the first records

    def without_first_record(self) -> "Table":
        first = self.sample[1][0] if len(self.sample) > 1 else None
        return replace(self, layout=replace(self.layout, first=first), sample=self.sample[1:])


def sniff(text: Text, options: Options, known_ids: Container[str] = ()) -> Table:
    comment = _SPACED_COMMENT if options.ids else _COMMENT
    is_comment = re.compile(r"\s*" + comment).match
    lines = list(
        itertools.islice((x for x in text.lines() if not is_comment(x.content)), _SAMPLE_LINES)
    )
    declared = re.fullmatch(r'"?sep=([,;|\t])"?', lines[0].content) if lines else None
    lines = [line for line in lines[bool(declared) :] if line.content.strip(' \t,;|"')]
    if not lines:
        raise text.origin.error("the file holds no data, only comments or empty rows")
    for pattern, kind in _OTHER_FORMATS.items():
        if re.match(pattern, lines[0].content.strip(), re.IGNORECASE):
            raise text.origin.error(f"this is {kind}, which is not supported", lines[0].number)
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines))
    # Between delimiters a lone # may be part of a name. Among spaces it starts a remark.
    remark = r"|[ \t]#[ \t].*" if delimiter == " " else ""
    comments = re.compile(rf"(?m)^[ \t]*{comment}[^\r\n]*{remark}".encode())
    rows = [
        (line, split_line(comments.sub(b"", line.content.encode()).decode(), delimiter))
        for line in lines
    ]
    width = _commonest([len(row) for _, row in rows])
    if width == 1:
        cause = "the rows have a single column; if their delimiter is unusual, pass --delimiter"
        raise text.origin.error(cause, next(line.number for line, row in rows if len(row) == 1))
    if width > MAX_COLUMNS:
        raise text.origin.error(f"over {MAX_COLUMNS:,} columns", lines[-1].number)

    start, header = _find_body(text, rows, width, options.header, known_ids)
    if header is not None and delimiter == " " and not (options.columns or options.header):
        # Any title of three words would pass for the header of three columns.
        header = header if names_ids(rows[header][1]) else None
    if start == len(rows):
        raise text.origin.error("no rows of data follow this line", lines[-1].number)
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
    return Table(layout, names and (names + [""] * width)[:width], filled, sample)


def _commonest(widths: list[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width))


def _delimiter(lines: list[Line]) -> str:
    """The first delimiter that splits most lines, unless white space explains them better."""
    contents = [line.content for line in lines[-50:]]
    with_digits = [content for content in contents if re.search("[0-9]", content)]
    if len(contents) < 10 and any(content[0].isdigit() for content in with_digits):
        contents = with_digits  # in a tiny file, the title must not outvote the data
    for delimiter in _DELIMITERS:
        split = [x for x in contents if len(split_line(x.strip(" "), delimiter)) > 1]
        if 2 * len(split) < len(contents) or not split:
            continue
        if delimiter == "\t" and any(_mixes_tabs_and_spaces(line.content) for line in lines):
            return " "
        if delimiter == "," and all(_has_decimal_commas(content) for content in split):
            return " "
        return delimiter
    return " "


def _only_numbers(content: str) -> bool:
    return all(is_number(field) for field in re.split(r"[\s,;|]+", content.strip(" \t,;|")))


def _mixes_tabs_and_spaces(content: str) -> bool:
    spaced = any(" " in field.strip() for field in content.split("\t"))
    return spaced and _only_numbers(content) and not re.search(r"\d \d{3}[.,]", content)


def _has_decimal_commas(content: str) -> bool:
    fields = content.split()
    return len(fields) > 2 and all(is_number(field) for field in fields if "," in field)


def _find_body(
    text: Text,
    rows: list[tuple[Line, list[str]]],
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
        if (
            fits
            and not cells[0]
            and 0 in numeric
            and [r[0] for _, r in head[index + 1 :][:1]] == ["0"]
        ):
            return index + 1, index  # pandas leaves its index column without a name
        is_record = is_number(cells[used[0]]) or (fits and bool(numbers) and all(numbers))
        is_record = is_record or _only_numbers(line.content)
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
