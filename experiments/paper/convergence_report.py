"""The tables of a convergence study."""

import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from specbm_jax.errors import InputError
from specbm_jax.experiments.common.records import (
    Row,
    make_folder,
    markdown,
    shown,
    write_rows,
    write_text,
)
from specbm_jax.experiments.paper.convergence_config import MEASURES
from specbm_jax.solvers.bundle.pieces.protocols import ROLES

_FITS = {"rate": "Rate", "rate_r2": "R²", "exponent": "Exponent", "exponent_r2": "R²"}
# Each with its heading and its style.
_SUMMARISED = {
    **{measure: (title, ".1e") for measure, title in MEASURES.items()},
    "steps": ("Steps", ",.0f"),
    "products_to_tol": ("Products to tol", ",.0f"),
    "products": ("Products", ",.0f"),
    "seconds_to_tol": ("Seconds to tol", ".3g"),
    "seconds": ("Seconds", ".3g"),
}
_PIECES = {f"{role}_seconds": (f"{role}, s", ".3g") for role in ROLES}
_TABLES_OF_COSTS = ("summary.csv", "summary.md", "timings.csv")


class Outcome(NamedTuple):
    name: str
    title: str  # of its problem and size
    curve: str  # shared by runs that differ only in their seeds
    method: str  # its ranks, or its solver
    settings: str  # the others in which runs differ
    row: Row
    timing: Row
    history: list[Row]


def over_seeds(outcomes: list[Outcome]) -> dict[str, dict[str, list[Outcome]]]:
    """For each problem and size, and in it for each method's label, the runs of all seeds."""
    groups: dict[tuple[str, str], dict[tuple[str, str], list[Outcome]]] = {}
    for outcome in outcomes:
        curves = groups.setdefault((outcome.row["problem"], outcome.title), {})
        curves.setdefault((outcome.curve, outcome.row.get("label", "")), []).append(outcome)
    titles = [title for _, title in groups]
    labelled = {}
    for (problem, title), curves in groups.items():
        labels = [label for _, label in curves]
        named: dict[str, list[Outcome]] = {}
        for (_, label), runs in curves.items():
            if not label or labels.count(label) > 1:
                label = " ".join(filter(None, (runs[0].method, runs[0].settings, label)))
            named[f"{label} #{len(named) + 1}" if label in named else label] = runs
        labelled[title if titles.count(title) == 1 else f"{title} ({problem})"] = named
    return labelled


def refuse_foreign_tables(out: Path) -> None:
    """A study that wrote these tables has also recorded its machine."""
    taken = [out / name for name in _TABLES_OF_COSTS if (out / name).exists()]
    try:
        is_ours = "machine" in tomllib.loads((out / "resolved.toml").read_text("utf-8"))
    except (OSError, ValueError):
        is_ours = False
    if taken and not is_ours:
        raise InputError(f"{taken[0]} is not from `specbm run`, so choose another output folder")


def write_tables(outcomes: list[Outcome], newest: Outcome, out: Path) -> None:
    """The results so far, and the history of the newest run."""
    rows = [outcome.row for outcome in outcomes]
    if newest.history:
        write_rows(make_folder(out / "histories") / f"{newest.name}.csv", newest.history)
    write_rows(out / "results.csv", rows)
    write_rows(
        out / "timings.csv", [{"run": outcome.name} | outcome.timing for outcome in outcomes]
    )
    errors = {
        key: title
        for measure, name in MEASURES.items()
        for key, title in ((measure, name), (f"paper_{measure}", "paper"))
        if any(key in row for row in rows)
    }
    for file, columns, style in (("results.md", errors, ".1e"), ("rates.md", _FITS, ".3f")):
        lines = [
            [*_names(outcome), *(shown(outcome.row.get(key), style) for key in columns)]
            for outcome in outcomes
        ]
        header = ["Problem", "(r_past, r_current)", *columns.values()]
        write_text(out / file, markdown(header, lines))
    _write_summary(outcomes, out)


def _names(outcome: Outcome) -> tuple[str, str]:
    row = outcome.row
    method = f"{outcome.method} {row.get('label', outcome.settings)}".strip()
    problem = outcome.title + (f", seed {row['problem_seed']}" if "problem_seed" in row else "")
    return problem, method + (f" seed={row['seed']}" if "seed" in row else "")


def _write_summary(outcomes: list[Outcome], out: Path) -> None:
    rows = [
        {"problem": title, "method": label} | _summarised(runs)
        for title, curves in over_seeds(outcomes).items()
        for label, runs in curves.items()
    ]
    write_rows(out / "summary.csv", rows)
    tables = []
    for wanted in (_SUMMARISED, _PIECES):
        columns = {key: form for key, form in wanted.items() if any(key in row for row in rows)}
        header = ["Problem", "Method", "Runs", *(title for title, _ in columns.values())]
        lines = [
            [row["problem"], row["method"], _runs(row)]
            + [_spread(row, key, style) for key, (_, style) in columns.items()]
            for row in rows
        ]
        tables += [markdown(header, lines)] if columns else []
    write_text(out / "summary.md", "\n".join(tables))


def _summarised(runs: list[Outcome]) -> Row:
    """Each measure's median over the seeds, with its least and its largest value."""
    records = [run.row | run.timing for run in runs]
    summary: Row = {"runs": len(runs)}
    if "seconds_to_tol" in records[0]:
        summary["reached_tol"] = sum(record["seconds_to_tol"] < np.inf for record in records)
    for key in (*_SUMMARISED, *_PIECES):
        if key in records[0]:
            values = np.array([record[key] for record in records], float)
            summary[key] = float(np.median(values))
            summary |= {f"{key}_min": float(values.min()), f"{key}_max": float(values.max())}
    return summary


def _runs(row: Row) -> str:
    missed = row["runs"] - row.get("reached_tol", row["runs"])
    return f"{row['runs']} ({missed} short of tol)" if missed else str(row["runs"])


def _spread(row: Row, key: str, style: str) -> str:
    median, least, most = (
        shown(row.get(name), style).replace("inf", "never")
        for name in (key, f"{key}_min", f"{key}_max")
    )
    return median if least == most else f"{median} ({least} to {most})"
