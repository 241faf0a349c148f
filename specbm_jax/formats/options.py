"""The keywords that settle what a file leaves ambiguous. None means: tell it from the content."""

from collections.abc import Sequence
from dataclasses import dataclass

from specbm_jax.errors import InputError

_CHOICES = {
    "repeats": ("sum", "mean", "first", "last"),
    "format": (
        *("gset", "edges", "bipartite", "matrix", "metis", "lgl", "adjlist", "multiline"),
        *("sparse", "dense"),
    ),
    "header": ("yes", "no", True, False),
    "decimal": ("point", "comma"),
    "ids": ("text",),
    "loops": ("drop",),
}


@dataclass
class Options:
    encoding: str | None = None
    repeats: str | None = None
    format: str | None = None
    columns: str | Sequence[str | int] | None = None
    header: str | bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    ids: str | None = None
    weight: str | None = None
    loops: str | None = None
    relax: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                words = ", ".join(choice for choice in choices if isinstance(choice, str))
                raise InputError(f"--{name} cannot be {value!r}; its values are {words}")
        if self.header is not None:
            self.header = self.header in ("yes", True)
        if isinstance(self.columns, str):
            self.columns = self.columns.split(",")
        if (mark := self.delimiter) is not None:
            self.delimiter = mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(mark, mark)
            if mark != "::" and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
                raise InputError(f"--delimiter takes one character, '::', tab or space: {mark!r}")
