"""The package's shape: its public names, its layers, and what importing it does."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import specbm_jax as sj

ROOT = Path(__file__).resolve().parents[1]
LAYERS = """
    errors status pytree checks files kernels cpu linalg problem solution presolve certify solvers
    compatibility pieces derivatives runtime storage solving sweeps formats applications _api
    cvxpy configs experiments cli __main__
""".split()  # noqa: SIM905
# A name may join these lists. None may ever leave them.
PUBLIC = {
    "specbm_jax": """
        InputError LowRank Params Problem Solution State Status check_adjoint communities
        completion dual_objective init load localization lovasz_theta maxcut noisy_completion
        nystrom_factor operator_sdp phase_retrieval project_spectral proximal_bundle save sdp
        sdp_from_data sketch_matrix solve step sweep synchronization top_eigenvalues
        has_derivative kmeans rotation_averaging poses plan
    """,
    "specbm_jax.formats": """
        Entries Graph Pairs SdpData as_entries as_graph read_entries read_graph read_pairs
        read_sdp write_csv write_sdpa
        PoseGraph read_pose_graph write_pose_graph
    """,
    "specbm_jax.solvers": """
        Admm BurerMonteiro Claim PrimalDual PrimalDualInteriorPoint Solver SpectralBundle Start
    """,
    "specbm_jax.cvxpy": "SpecBM layer",
    "specbm_jax.pieces": """
        AdaptiveAlpha AdaptiveRho AggregateAll Aggregation Basis BlockNewton Bundle Candidate
        ClosedForm ConjugateGradients Eigenpairs Eigensolver Enrichment Fista FixedRho HeavyBall
        Improved InteriorPoint Lobpcg LobpcgOnBasis LocalSteps NoEigenvectors NoEnrichment Rule
        Split Subproblem WholeBlocks static
    """,
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("module", PUBLIC)
def test_public_names(module):
    namespace = {}
    exec(f"from {module} import *", namespace)
    assert sorted(namespace.keys() - {"__builtins__"}) == sorted(PUBLIC[module].split())
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in PUBLIC[module].split() if f"`{name}" not in page] == []


def test_imports_run_one_way():
    wrong = []
    for path in (ROOT / "specbm_jax").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        used = {name.split(".")[1] for name in imports(path) if name.startswith("specbm_jax.")}
        if own != "__init__":
            wrong += [(path.name, name) for name in used - set(LAYERS[: LAYERS.index(own) + 1])]
    assert wrong == []


def test_only_the_product_and_lobpcg_touch_the_sparse_module():
    touching = [
        path.name
        for path in (ROOT / "specbm_jax").rglob("*.py")
        if any(name.startswith("jax.experimental.sparse") for name in imports(path))
    ]
    assert sorted(touching) == ["eigen.py", "products.py"]


def test_importing_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "from specbm_jax import *\n"
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_every_status_is_documented():
    page = (ROOT / "docs" / "parameters.md").read_text("utf-8")
    assert [status for status in sj.Status if f"`{status}`" not in page] == ["running"]
