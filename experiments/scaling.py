"""The paper's Table 2: the recovery error and the peak memory of each method, as n grows.

As a command, it runs a part of the table, and prints all of it that the folder holds.
"""

import argparse
import functools
import json
import sys
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path

from specbm_jax.errors import InputError
from specbm_jax.experiments.common.plots import panels
from specbm_jax.experiments.common.processes import Limits, run_limited
from specbm_jax.experiments.common.records import (
    Row,
    make_folder,
    markdown,
    note,
    recall,
    recorded,
    shown,
    write_resolved,
    write_rows,
    write_text,
)
from specbm_jax.experiments.common.suites import planted_completion
from specbm_jax.experiments.comparison import peers
from specbm_jax.experiments.paper import config
from specbm_jax.experiments.paper.config import (
    POSITIVE,
    REQUIRED,
    SHARE,
    TABLE,
    Table,
    checked,
    integer,
)
from specbm_jax.files import StrPath

_TOP_KEYS = config.COMMON_KEYS | {
    "sizes": config.EVEN_ORDER.or_list(),
    "time_limit": POSITIVE.otherwise(400),
    "memory_gb": POSITIVE.otherwise(8),
    "methods": TABLE.otherwise(REQUIRED),
}
_KIND = config.choice("sketched", "full", "cgal", "csdp").otherwise(REQUIRED)
_METHOD_KEYS = {"kind": _KIND, "tol": SHARE.otherwise(1e-5), "paper": TABLE}
_SKETCH_KEYS = {"sketch_size": integer(1).otherwise(10)}
_BUNDLE_KEYS = {
    "rho": POSITIVE.otherwise(5.0),
    "r_past": integer(0).otherwise(0),
    "r_current": integer(1).otherwise(4),
}
# A method stops itself in time. This covers starting up, and measuring the error.
_GRACE_SECONDS = 60
# CSDP has no answer to give before it ends, so it is not started when it clearly cannot end.
_HOPELESS = 1.5


class _RunFailed(Exception):
    """Unlike a limit, a failure is not recorded, so that the next attempt runs it again."""


def resolve(table: Table) -> Table:
    """The checked config, with its defaults."""
    table = checked(table, _TOP_KEYS, "the config")
    methods = {}
    for name, method in config.named_tables(table["methods"], "methods").items():
        keys = _METHOD_KEYS | (_SKETCH_KEYS if method.get("kind") != "csdp" else {})
        keys |= _BUNDLE_KEYS if method.get("kind") not in ("cgal", "csdp") else {}
        methods[name] = checked(method, keys, f"[methods.{name}]")
        figures = method.get("paper", {})
        checked(figures, {n: POSITIVE for n in figures if n.isdecimal()}, f"{name}'s paper")
    if not methods:
        raise InputError("the config needs at least one table [methods.NAME]")
    return table | {"sizes": sorted(set(config.as_list(table["sizes"]))), "methods": methods}


def run_study(
    table: Table,
    data: StrPath | None,
    out: Path,
    methods: Collection[str] | None = None,
    sizes: Collection[int] | None = None,
) -> list[Row]:
    """Run the cells of the given methods and sizes, or all. Report every cell that is known."""
    rows: list[Row] = []
    for name, method in table["methods"].items():
        below = None
        for n in table["sizes"]:
            cell = {key: table[key] for key in ("seed", "time_limit", "memory_gb")} | {"n": n}
            cell |= {key: value for key, value in method.items() if key != "paper"}
            wanted = name in (methods or [name]) and n in (sizes or [n])
            result = _result(f"{name}-{n}", cell, below, wanted, out)
            paper = {"paper_error": method.get("paper", {}).get(str(n))}
            rows.append({"method": name, "n": n} | result | paper)
            below = rows[-1] if "seconds" in result else below
            write_rows(out / "results.csv", rows)
    write_text(out / "results.md", _tables(rows))
    _draw(rows, make_folder(out / "figures") / "scaling.png")
    return rows


def _result(name: str, cell: Row, below: Row | None, wanted: bool, out: Path) -> Row:
    """`below` is the largest smaller run of the same method."""
    if (known := recall(out, name, cell)) is not None:
        return known
    if (reason := _hopeless(cell, below)) is not None:
        return {"status": reason}
    if not wanted:
        return {"status": "not_run"}
    if cell["kind"] == "csdp" and "csdp" not in peers.installed():
        return {"status": "not_installed"}
    try:
        result = recorded(out, name, cell, functools.partial(_run, cell))
    except _RunFailed as failure:
        note(f"{name} failed, with {failure}")
        return {"status": "failed"}
    note(f"{name}: {result['status']} {shown(result.get('recovery_error'))}")
    return result


def _hopeless(cell: Row, below: Row | None) -> str | None:
    n = cell["n"]
    # A full step holds the old X and the new one. CSDP's matrix has a row for each entry seen.
    least = {"full": 2 * 8 * n**2, "csdp": peers.Csdp().least_bytes(n, n * min(n, 100) // 4)}
    if least.get(cell["kind"], 0) > 1e9 * cell["memory_gb"]:
        return "memory_limit"
    if below is not None and below["status"] == "memory_limit":
        return "memory_limit"
    if below is not None and cell["kind"] == "csdp":
        predicted = below["seconds"] * (n / below["n"]) ** 3
        if below["status"] == "time_limit" or predicted > _HOPELESS * cell["time_limit"]:
            return "time_limit_foreseen"
    return None


def _run(cell: Row) -> Row:
    limits = Limits(cell["time_limit"], 1e9 * cell["memory_gb"])
    with tempfile.TemporaryDirectory() as folder:
        if cell["kind"] == "csdp":
            instance = planted_completion(cell["n"], Path(folder), cell["seed"])
            instance.tol = cell["tol"]
            result = peers.Csdp().run(instance, limits)
            if result["status"] == "failed":
                raise _RunFailed(result["note"])
            kept = ("status", "seconds", "peak_mb", "recovery_error", "top_left_error")
            return {key: result[key] for key in kept if key in result}
        command = [
            sys.executable,
            "-m",
            "specbm_jax.experiments.paper.scaling_run",
            json.dumps(cell),
        ]
        limits = limits._replace(seconds=limits.seconds + _GRACE_SECONDS)
        ended = run_limited(command, limits, Path(folder))
    if ended.exceeded:
        return {"status": ended.exceeded, "seconds": ended.seconds, "peak_mb": ended.peak_mb}
    if ended.code:
        raise _RunFailed(ended.last_words)
    return dict(json.loads(ended.output.splitlines()[-1]), peak_mb=ended.peak_mb)


def _by(rows: list[Row], key: str) -> dict[object, list[Row]]:
    return {row[key]: [other for other in rows if other[key] == row[key]] for row in rows}


def _tables(rows: list[Row]) -> str:
    def error(row: Row) -> str:
        if "recovery_error" not in row:
            return str(row["status"]).replace("_", " ")
        return shown(row["recovery_error"]) + " †" * (row["status"] not in ("converged", "optimal"))

    def cost(row: Row) -> str:
        return f"{row['seconds']:.0f} s, {row['peak_mb']:,.0f} MB" if "seconds" in row else ""

    methods, sizes = list(map(str, _by(rows, "method"))), _by(rows, "n")
    errors = markdown(
        ["n", *(title for name in methods for title in (name, "paper"))],
        (
            [f"{n:,}", *(text for row in line for text in (error(row), shown(row["paper_error"])))]
            for n, line in sizes.items()
        ),
    )
    costs = markdown(["n", *methods], ([f"{n:,}", *map(cost, line)] for n, line in sizes.items()))
    return f"{errors}\n† Stopped before it met its tolerance.\n\n{costs}"


def _draw(rows: list[Row], path: Path) -> None:
    with panels(path, 2) as both:
        for axes, key in zip(both, ("peak_mb", "seconds"), strict=True):
            for name, line in _by(rows, "method").items():
                done = [row for row in line if "recovery_error" in row]
                axes.plot([row["n"] for row in done], [row[key] for row in done], "o-", label=name)
            axes.set(xlabel="n", ylabel="peak memory, MB" if key == "peak_mb" else key)
            if any("recovery_error" in row for row in rows):
                axes.set(xscale="log", yscale="log")
            axes.legend()


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m specbm_jax.experiments.scaling", description=__doc__
    )
    parser.add_argument("config", nargs="?", default="table2", help="default: table2")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--methods", nargs="+", metavar="NAME", help="default: all")
    parser.add_argument("--sizes", nargs="+", type=int, metavar="N", help="default: all")
    args = parser.parse_args(argv)
    try:
        table = resolve(config.load(args.config))
        for key in ("methods", "sizes"):
            for item in set(getattr(args, key) or ()) - set(table[key]):
                hint = config.nearest(str(item), list(map(str, table[key])))
                raise InputError(f"{item} is not among the config's {key}; {hint}")
        write_resolved(table, args.out)
        run_study(table, None, args.out, args.methods, args.sizes)
    except InputError as error:
        note(f"error: {error}")
        return 2
    print((args.out / "results.md").read_text(encoding="utf-8"), end="")
    return 0


if __name__ == "__main__":
    sys.exit(main())
