import gc
import os
import subprocess
import sys
from pathlib import Path

# Test workers already fill the cores, and OpenBLAS's spinning threads would starve them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

from specbm_jax.runtime import programs

ROOT = Path(__file__).resolve().parents[1]


def xla_knows(flag):
    """XLA aborts on a flag that it does not know, so try it in another process."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    tried = subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return tried.returncode == 0


if "XLA_FLAGS" not in os.environ:
    quick_compiles = ("--xla_cpu_use_fusion_emitters=false", "--xla_backend_optimization_level=0")
    os.environ["XLA_FLAGS"] = " ".join(filter(xla_knows, quick_compiles))
jax.config.update("jax_enable_x64", True)
# Compiling is most of the tests' time. Workers and subprocesses share what they have compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel is a mapping of memory, and Linux allows a process about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        programs._compiled.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real inputs beside the checkout. Tests that ask for it skip without it."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("no ../shared/data")
    return folder
