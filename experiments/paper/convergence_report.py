"""The tables and figures of a convergence study."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from specbm_jax.experiments.common.plots import BELOW, panels
from specbm_jax.experiments.common.records import (
    Row,
    make_folder,
    markdown,
    shown,
    write_rows,
    write_text,
)

MEASURES = {"dual_opt": "Dual opt.", "primal_opt": "Primal opt.", "primal_feas": "Primal feas."}
_FITS = {"rate": "Rate", "rate_r2": "R²", "exponent": "Exponent", "exponent_r2": "R²"}
_CURVES = {
    "dual_opt": ("dual-objective", "(F(y) − optimum) / |optimum|", "log"),
    "primal_error": ("primal-error", "the larger of X's error and infeasibility", "log"),
    "rank": ("rank", "eigenvalues of X above 0.01", "linear"),
    "sketch_error": ("sketch-error", "‖X − X̂‖ / ‖X‖", "log"),
}


class Outcome(NamedTuple):
    name: str
    row: Row
    history: list[Row]


def write_tables(outcomes: list[Outcome], varied: list[str], out: Path) -> None:
    """The results so far, and the history of the newest run."""
    rows, newest = [outcome.row for outcome in outcomes], outcomes[-1]
    if newest.history:
        write_rows(make_folder(out / "histories") / f"{newest.name}.csv", newest.history)
    write_rows(out / "results.csv", rows)
    errors = {
        key: title
        for measure, name in MEASURES.items()
        for key, title in ((measure, name), (f"paper_{measure}", "paper"))
        if any(key in row for row in rows)
    }
    for file, columns, style in (("results.md", errors, ".1e"), ("rates.md", _FITS, ".3f")):
        lines = [
            [row["problem"], _label(row, varied), *(shown(row.get(key), style) for key in columns)]
            for row in rows
        ]
        header = ["Problem", "(r_past, r_current)", *columns.values()]
        write_text(out / file, markdown(header, lines))


def draw_figures(outcomes: list[Outcome], varied: list[str], out: Path) -> None:
    problems: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        problems.setdefault(outcome.row["problem"], []).append(outcome)
    for key, (file, quantity, scale) in _CURVES.items():
        if not any(key in entry for outcome in outcomes for entry in outcome.history):
            continue
        for axes, members in _each_panel(out, file, problems):
            for _, row, history in members:
                points = [(entry["iteration"], entry[key]) for entry in history if key in entry]
                points = [point for point in points if point[1] > 0 or scale == "linear"]
                style = "--" if row["r_past"] else "-"
                axes.plot(*np.reshape(points, (-1, 2)).T, style, label=_label(row, varied))
            axes.set(xlabel="step", ylabel=quantity, yscale=scale)
            axes.legend(title="(r_past, r_current)", ncols=2 if varied else 5, **BELOW)
    for axes, members in _each_panel(out, "rates", problems):
        rows = [outcome.row for outcome in members]
        labels = [_label(row, varied) for row in rows]
        enough = [row["r_current"] >= (row["optimum_rank"] or np.inf) for row in rows]
        digits = [-100 * np.log10(row["rate"]) for row in rows]
        axes.bar(range(len(rows)), digits, color=np.where(enough, "tab:blue", "tab:gray"))
        axes.set_xticks(range(len(rows)), labels, rotation=45 if varied or len(rows) > 6 else 0)
        axes.set_xlabel("(r_past, r_current); blue where r_current reaches the rank")
        axes.set_ylabel("digits gained in 100 steps, fitted")


def _each_panel(
    out: Path, file: str, problems: dict[str, list[Outcome]]
) -> Iterator[tuple[Any, list[Outcome]]]:
    with panels(make_folder(out / "figures") / f"{file}.png", len(problems)) as all_axes:
        for axes, (name, members) in zip(all_axes, problems.items(), strict=True):
            rank = members[0].row["optimum_rank"]
            axes.set_title(f"{name}, solution of rank {rank}" if rank else name)
            yield axes, members


def _label(row: Row, varied: list[str]) -> str:
    others = [f"{name}={row[name]}" for name in varied if name in row]
    others = [row["label"]] if "label" in row else others
    return " ".join([f"({row['r_past']}, {row['r_current']})", *others])
