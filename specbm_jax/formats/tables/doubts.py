"""Rivals to the plain reading of a table: row numbers, a header of numbers, times as values."""

import numpy as np

from specbm_jax.formats.evidence import Fit, Reading, challenge
from specbm_jax.formats.origin import Origin, show
from specbm_jax.formats.tables.numbers import counts_rows, is_number, parse_counts
from specbm_jax.formats.tables.roles import has_role, is_default_header, names_no_data
from specbm_jax.formats.tables.sniffing import Table

_UNIX_SECONDS = (5e8, 2.2e9)  # 1985 to 2039
_FEWEST_SHUFFLED = 8  # rows, below which a column is often distinct by chance


def columns_flag(indices: list[int]) -> str:
    return "--columns " + ",".join(str(index + 1) for index in indices)


def doubt_row_numbers(origin: Origin, table: Table, chosen: list[int], is_graph: bool) -> None:
    """A data frame's index is a column in which no number repeats."""
    first, *rest = table.filled
    if first not in chosen or len(rest) < 2 or (table.names and has_role(table.names[first])):
        return
    fields = table.column(first)
    index = parse_counts(fields)
    if index is None or len(index) < 3 or len(set(index)) < len(index):
        return
    counted = counts_rows(fields, 0, 1)
    if chosen.index(first) == 2:
        fit, other = Fit.PLAUSIBLE if counted else Fit.NO, chosen[:2]
    else:
        fit, other = _weigh_index(table, np.array(index, float), counted, is_graph), rest[:3]
    if is_graph or len(other) == 3:
        what = f"a table whose column {first + 1} only numbers the rows"
        rival, line = Reading(fit, what, columns_flag(other)), table.sample[0][0].number
        challenge(
            origin, f"a table with data in column {first + 1}", columns_flag(chosen), rival, line
        )


def _weigh_index(table: Table, index: np.ndarray, counted: bool, is_graph: bool) -> Fit:
    second, third, *more = (table.column(column) for column in table.filled[1:])
    if not counted and len(index) < _FEWEST_SHUFFLED and any(map(is_number, third)):
        return Fit.NO
    if not any(map(is_number, third)):  # names, or else labels of the edges
        shared = not set(second).isdisjoint(third)
        named = not any(map(is_number, second))
        return Fit.PLAUSIBLE if shared or (counted and (named or bool(more))) else Fit.NO
    heads = parse_counts(third)
    if heads is None or len(set(heads)) == 1:
        return Fit.NO
    if more:
        times = parse_counts(more[0])
        usual = times and _are_times(np.array(times, float)) and (is_graph or not counted)
        return Fit.POSSIBLE if usual else Fit.PLAUSIBLE
    if not is_graph or (tails := parse_counts(second)) is None:
        return Fit.POSSIBLE if counted else Fit.NO
    if table.sample[0][0].content.count('"') == 2 and counted:  # R quotes the names of rows
        return Fit.PLAUSIBLE
    return _weigh_pairs(index, tails, heads, counted)


def _weigh_pairs(index: np.ndarray, tails: list[int], heads: list[int], counted: bool) -> Fit:
    """Numbered edges, against a weighted graph in which one edge leaves each vertex.

    Weights that are taken for vertices make loops and repeats, and seldom meet the other column.
    """
    count, pairs = len(index), set(zip(tails, heads, strict=True))
    loops = sum(tail == head for tail, head in zip(tails, heads, strict=True))
    simple = not loops and len(pairs) == count
    vertices, shared = len({*tails, *heads}), len(set(tails) & set(heads))
    steps = (np.array(tails, float) - index)[:-1]
    is_tree = ((steps > 0).all() or (steps < 0).all()) and max(tails) <= index.max() + 1
    from_zero = counted and index[0] == 0
    if simple and shared > 1 and 3 * vertices <= 2 * count:
        likely = True
    elif is_tree or not (shared or len(set(tails)) < count):  # paths, rings and matchings too
        # Numbered, a path or a ring has that shape, with no vertex twice in a column.
        likely = from_zero and simple and len(set(heads)) == count > 3 and vertices <= count + 1
    elif from_zero:
        likely = 10 * loops <= count
    else:
        likely = simple and count > 4 and (counted or vertices < count) and shared > 0
    return Fit.PLAUSIBLE if likely else Fit.POSSIBLE if simple and counted and shared else Fit.NO


def doubt_default_header(
    origin: Origin, table: Table, sides: tuple[np.ndarray, np.ndarray], is_graph: bool
) -> None:
    """pandas' names 0,1,2 have the shape of a record. `sides` holds the positions of the ids."""
    (line, row), rest = table.sample[0], [row for _, row in table.sample[1:]]
    if table.names is not None or not rest or not is_default_header(row):
        return
    first, second = sides
    degrees = np.bincount(np.concatenate(sides))
    if is_graph:
        lonely = [degrees[side[0]] == 1 for side in sides]
        apart = all(lonely) and degrees.max() > 1
        # A graph that is numbered from 1 would gain the vertex 0 as a leaf.
        leaves = np.count_nonzero(degrees == 1)
        odd = lonely[0] and (leaves == 1 or (len(row) > 2 and len(first) >= len(degrees)))
    else:
        lonely = [np.count_nonzero(side == side[0]) == 1 for side in sides]
        apart, odd = all(lonely) and len(rest) > 2, lonely[0] and len(rest) > 2
    likely = apart
    if len(row) > 2:
        values = {other[2] for other in rest if len(other) > 2}
        likely |= len(rest) > 2 and all(not value.lstrip("-").isdigit() for value in values)
        again = np.count_nonzero((first == first[0]) & (second == second[0])) > 1
        alien = len(rest) > 2 and (len(values) == 1 or values == {"1", "-1"}) and "2" not in values
        # A sorted list can start with this row. Any other is most unlikely to.
        odd = odd or again or alien or rest[0][0] not in ("0", "1") or rest[0][:2] == ["0", "0"]
    if table.layout.delimiter == " ":  # which pandas seldom writes
        fit = Fit.PLAUSIBLE if likely else Fit.NO
    else:
        fit = Fit.PLAUSIBLE if likely or odd else Fit.POSSIBLE
    rival = Reading(
        fit, f"a table with pandas' default header {show(line.content)}", "--header yes"
    )
    challenge(origin, "a table with no header", "--header no", rival, line.number)


def doubt_sizes(origin: Origin, table: Table, count: int) -> None:
    """Matrix Market's sizes without their banner."""
    (line, first), rest = table.sample[0], [row for _, row in table.sample[1:]]
    sizes = parse_counts(first) if len(first) == 3 else None
    if sizes is None or any(len(row) != 3 for row in rest) or not sizes[2] == count - 1 > 0:
        return
    pairs = [parse_counts(row[:2]) for row in rest]
    if all(pair and pair[0] <= sizes[0] and pair[1] <= sizes[1] for pair in pairs):
        rival = Reading(Fit.PLAUSIBLE, f"one below the sizes {show(line.content)}", "--header yes")
        challenge(origin, "a table with no header", "--header no", rival, line.number)


def doubt_times(
    origin: Origin, table: Table, chosen: list[int], values: np.ndarray, is_graph: bool
) -> None:
    name = table.names[chosen[2]] if table.names else ""
    if has_role(name):
        return
    column, line = f"column {chosen[2] + 1}", origin.line_of(0)
    if not _are_times(values):
        if names_no_data(name):
            origin.notes.append(f"warning: the values are those of the column {show(name)}")
    elif is_graph:
        rival = Reading(Fit.PLAUSIBLE, "one with times there", columns_flag(chosen[:2]))
        challenge(origin, f"a list with weights in {column}", columns_flag(chosen), rival, line)
    else:
        cause = f"{column} looks like times, and not like ratings or other values"
        remedy = f"choose another with --columns, or take it with {columns_flag(chosen)}"
        raise origin.error(f"{cause}; {remedy}", line)


def _are_times(values: np.ndarray) -> bool:
    """Unix times in seconds down to nanoseconds, or dates such as 20240131."""
    low, high = values.min(), values.max()
    if low == high or low < 19700101:
        return False
    if high < 20400101:
        month, day = np.divmod(values % 10_000, 100)
        return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())
    return any(_UNIX_SECONDS[0] < low / 1e3**k < high / 1e3**k < _UNIX_SECONDS[1] for k in range(4))
