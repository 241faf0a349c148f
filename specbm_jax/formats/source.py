"""From a path to bytes, and from bytes to UTF-8 text: the one place that opens and decodes."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

from specbm_jax.files import StrPath, require_memory
from specbm_jax.formats.origin import Origin

_MEMORY_PER_BYTE = 3  # the text and the arrays parsed from it
_PIECE = 1 << 24
LONGEST_LINE = 16_000_000  # bytes
_SAMPLE_LINES, _SAMPLE_BYTES = 300, 2_000_000
_VISIBLE = re.compile(rb"\S")
_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh\d1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ\0", lzma),
}
_MARKS = (  # UTF-32's first, because one of them starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    rb"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code",
    rb"PAR1[\0-\x1f]": "a Parquet file, which is read only as a graph, entries or pairs",
    rb"ARROW1\0": "a Feather file; save the table as Parquet",
    rb"\x89HDF": "an HDF5 file, which is read only if MATLAB's -v7.3 wrote it",
    rb"MATLAB \d\.\d MAT": "a MATLAB file, which is read only as an SDP, a graph or entries",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it first",
}
# Windows-1252, with its five gaps filled so that different bytes stay different.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


class Line(NamedTuple):
    number: int
    start: int  # offsets in the text's bytes
    end: int
    content: str  # without the line ending


@dataclass
class Text:
    data: bytes  # UTF-8; lines end in LF or CRLF
    origin: Origin
    encoding_guessed: bool = False

    def lines(self, after: Line | None = None) -> Iterator[Line]:
        """The lines that are not blank. This is for headers: it is not vectorised."""
        number, start = (after.number, after.end) if after else (0, 0)
        while visible := _VISIBLE.search(self.data, start):
            number += 1 + self.data.count(b"\n", start, visible.start())
            start = self.data.rfind(b"\n", start, visible.start()) + 1 or start
            end = self.data.find(b"\n", start) + 1 or len(self.data)
            if (content := self.data[start:end].decode().rstrip("\r\n")).strip():
                yield Line(number, start, end, content)
            start = end

    def sample(self, comment: str = "", after: Line | None = None) -> tuple[list[Line], bool]:
        """The first lines that do not start with the pattern `comment`, and whether that is all."""
        is_comment = re.compile(rf"\s*(?:{comment or '(?!)'})").match
        lines: list[Line] = []
        for line in self.lines(after):
            if not is_comment(line.content):
                size = line.start - lines[0].start if lines else 0
                if len(lines) == _SAMPLE_LINES or (size > _SAMPLE_BYTES and len(lines) > 4):
                    return lines, False
                lines.append(line)
        return lines, True

    def line_number(self, offset: int) -> int:
        return self.data.count(b"\n", 0, offset) + 1

    def sections(self, heading: bytes) -> Iterator[tuple[Line, "Text"]]:
        """Each line that matches `heading`, and the text up to the next such line.

        `part.lines(line)` numbers a part's lines as the whole text does.
        """
        pattern = re.compile(rb"(?m)^[ \t]*(?:" + heading + rb")[ \t]*\r?$")
        matches, number, counted = list(pattern.finditer(self.data)), 1, 0
        ends = [*(match.start() for match in matches[1:]), len(self.data)]
        for match, end in zip(matches, ends, strict=False):
            number += self.data.count(b"\n", counted, match.start())
            counted = match.start()
            part = replace(self, data=self.data[match.end() + 1 : end])
            yield Line(number, 0, 0, match[0].decode().strip()), part


def read_bytes(source: StrPath) -> tuple[bytes, Origin]:
    """The content of a file, or of standard input for "-", with any compression undone."""
    path = os.fspath(source)
    origin = Origin("standard input" if path == "-" else path)
    try:
        if path == "-":
            data = _drain(sys.stdin.buffer, origin)
        else:
            with open(path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                _require_room(size, origin)
                data = file.read() if size else _drain(file, origin)
    except OSError as error:
        raise origin.error(f"cannot read it: {error.strerror or error}") from error
    for name, (signature, module) in _COMPRESSIONS.items():
        if re.match(signature, data):
            try:
                data = _drain(module.open(io.BytesIO(data)), origin)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise origin.error(f"the {name} data is truncated or damaged ({error})") from error
    return data, origin


def check_lines(data: bytes, origin: Origin, longest: int, start: int = 0) -> None:
    """Refuse a line that is too long, in a time that does not depend on the number of lines."""
    while len(data) - start > longest:
        end = start + longest + 1
        ending = data.rfind(b"\n", start, end)
        if (ending := ending if ending >= 0 else data.rfind(b"\r", start, end)) < 0:
            cause = f"the line is over the limit of {longest / 1e6:g} MB: are its line breaks lost?"
            raise origin.error(cause, data.count(b"\n", 0, start) + 1)
        start = ending + 1


def decode(data: bytes, origin: Origin, encoding: str | None, longest: int = LONGEST_LINE) -> Text:
    for signature, kind in _NOT_TEXT.items():
        if re.match(signature, data):
            raise origin.error(f"this is {kind}")
    check_lines(data, origin, longest)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data[:4096])
    guessed = False
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8").replace("\ufeff", "").encode()
        except LookupError:
            raise origin.error(f"--encoding {encoding} is not a known text encoding") from None
        except UnicodeError as error:
            if encoding:
                line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
                cause = f"not valid {encoding}: it is truncated, or needs another --encoding"
                raise origin.error(cause, line) from error
            data, guessed = _from_western(data).encode(), True
            origin.notes.append("not UTF-8, so read as Windows-1252 (see --encoding)")
    if (zero := data.find(b"\0")) >= 0:
        cause = "a zero byte: the file is binary or damaged, or needs --encoding"
        raise origin.error(cause, data.count(b"\n", 0, zero) + 1)
    if b"\r" in data and re.search(rb"\r[^\n]", data[: 1 << 16]):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # DOS's end-of-file mark
    if not data or data.isspace():
        raise origin.error("the file is empty")
    return Text(data, origin, guessed)


def _from_western(data: bytes) -> str:
    """Read Windows-1252, or only the stray bytes as that if the rest is UTF-8."""
    valid = data.decode(errors="ignore")
    strays = len(data) - len(valid.encode())
    if len(valid) - len(valid.encode("ascii", "ignore")) > 2 * strays:
        escaped = data.decode(errors="surrogateescape").replace("\ufeff", "")
        return re.sub("[\udc80-\udcff]", lambda byte: _WESTERN[ord(byte[0]) & 0xFF], escaped)
    return codecs.charmap_decode(data, "strict", _WESTERN)[0]  # type: ignore[arg-type]


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and delimiters leave every other byte of UTF-16 zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _drain(stream: IO[bytes], origin: Origin) -> bytes:
    """Read a stream of unknown length, and give up before it fills the memory."""
    with contextlib.closing(io.BytesIO()) as content:
        while piece := stream.read(_PIECE):
            content.write(piece)
            _require_room(content.tell(), origin)
        return content.getvalue()


def _require_room(size: int, origin: Origin) -> None:
    require_memory(_MEMORY_PER_BYTE * size, f"{origin.name}: reading it")
