"""`specbm run`: the study that a config describes."""

from pathlib import Path

import jax

from specbm_jax.experiments import scaling
from specbm_jax.experiments.common.records import Row, write_resolved
from specbm_jax.experiments.paper import convergence
from specbm_jax.experiments.paper.config import load
from specbm_jax.files import StrPath


def run(config: StrPath, data: StrPath | None, out: StrPath) -> list[Row]:
    """Run a config, given by its path or bundled name, and return the rows of results.csv.

    `data` is the folder of the files that it names. Runs that `out` already holds are kept.
    """
    table, folder = load(config), Path(out)
    study = scaling if table.get("study") == "scaling" else convergence
    table = study.resolve(table)
    write_resolved(table, folder)
    with jax.enable_x64():
        rows: list[Row] = study.run_study(table, data, folder)
    print((folder / "results.md").read_text(encoding="utf-8"), end="")
    return rows
