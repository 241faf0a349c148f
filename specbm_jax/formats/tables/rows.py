"""Splits the first lines of a text into fields, by the delimiter that explains them best."""

import re
from collections import Counter
from typing import NamedTuple

from specbm_jax.formats.options import Options
from specbm_jax.formats.source import Line, Text
from specbm_jax.formats.tables.fields import split_line
from specbm_jax.formats.tables.numbers import is_number

MAX_COLUMNS = 10_000
COMMENT = r"(?:[#%]|//)"
_LONGEST_ROW = 1_000_000  # bytes
_DELIMITERS = ("::", "\t", ";", "|", ",")
_SPACED_COMMENT = COMMENT + r"+(?![^ \t\r\n])"
_OTHER_FORMATS = {
    r"<\?xml|<graphml|<gexf|<!doctype|<html": "XML or HTML, of which only GraphML graphs are read",
    r'\{\s*("|$)|\[\s*([\[{]|$)': "JSON, which is not supported",
    r"graph\s*\[|\*vertices\b": "a graph in GML or Pajek's format, not a table",
    r"(strict )?(di)?graph\b.*\{": "DOT, which is not supported",
    r"dl[ ,]+n\s*=": "UCINET's DL, which is not supported",
    r"version \S+git-lfs": "a Git LFS pointer, not the file itself",
}

Row = tuple[Line, list[str]]


class Rows(NamedTuple):
    sample: list[Row]
    whole: bool  # whether the sample is all of the text
    delimiter: str
    width: int
    comments: re.Pattern[bytes]


def split_rows(text: Text, options: Options) -> Rows:
    origin, comment = text.origin, _SPACED_COMMENT if options.ids else COMMENT
    lines, whole = text.sample(comment)
    declared = re.fullmatch(r'"?sep=([,;|\t])"?', lines[0].content) if lines else None
    lines = [line for line in lines[bool(declared) :] if line.content.strip(' \t,;|"')]
    if not lines:
        raise origin.error("the file holds no data, only comments or empty rows")
    for pattern, kind in _OTHER_FORMATS.items():
        if re.match(pattern, lines[0].content.strip(), re.IGNORECASE):
            raise origin.error(f"this is {kind}", lines[0].number)
    for line in lines:
        if line.end - line.start > _LONGEST_ROW:
            cause = f"the row is over the limit of {_LONGEST_ROW / 1e6:g} MB"
            raise origin.error(f"{cause}: are its line breaks lost?", line.number)
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines))
    # Between delimiters a lone # may be part of a name. Among spaces it starts a remark.
    remark = r"|[ \t]#[ \t].*" if delimiter == " " else ""
    comments = re.compile(rf"(?m)^[ \t]*{comment}[^\r\n]*{remark}".encode())
    rows = [(line, split_row(line, delimiter, comments)) for line in lines]
    width = _commonest([len(row) for _, row in rows])
    if width == 1:
        cause = "the rows have a single column; if their delimiter is unusual, pass --delimiter"
        raise origin.error(cause, next(line.number for line, row in rows if len(row) == 1))
    if width > MAX_COLUMNS:
        raise origin.error(f"over {MAX_COLUMNS:,} columns", lines[-1].number)
    return Rows(rows, whole, delimiter, width, comments)


def split_row(line: Line, delimiter: str, comments: re.Pattern[bytes]) -> list[str]:
    return split_line(comments.sub(b"", line.content.encode()).decode(), delimiter)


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


def only_numbers(content: str) -> bool:
    return all(is_number(field) for field in re.split(r"[\s,;|]+", content.strip(" \t,;|")))


def _mixes_tabs_and_spaces(content: str) -> bool:
    spaced = any(" " in field.strip() for field in content.split("\t"))
    return spaced and only_numbers(content) and not re.search(r"\d \d{3}[.,]", content)


def _has_decimal_commas(content: str) -> bool:
    fields = content.split()
    return len(fields) > 2 and all(is_number(field) for field in fields if "," in field)
