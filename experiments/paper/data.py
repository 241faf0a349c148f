"""Find the files that a config names, and download the paper's graph if it is not at hand."""

import hashlib
import http.client
import os
import tempfile
import urllib.request
from pathlib import Path

import numpy as np
from scipy import sparse

from specbm_jax.errors import InputError
from specbm_jax.experiments.common.records import make_folder, note
from specbm_jax.files import StrPath, atomic_write
from specbm_jax.formats import read_graph

# Gset is by Helmberg and Rendl, and is distributed by Yinyu Ye.
GSET_ADDRESS = "https://web.stanford.edu/~yyye/yyye/Gset/"
GRAPH_DIGESTS = {"G24": "5ad5c92a88b3a11d61392109e7f8a12d76ef2cc74029486c64ff9a99339ad89c"}
_TIMEOUT_SECONDS = 30
_MOST_BYTES = 2**24


def find_file(name: str, data: StrPath | None) -> Path:
    if os.path.isabs(name):
        return Path(name)
    if data is None:
        if name in GRAPH_DIGESTS:
            return cached_graph(name)
        raise InputError(f"{name} is not beside the config. Give its folder with --data DIR.")
    for folder in ("", "gset", "Gset"):
        for suffix in ("", ".txt"):
            if os.path.isfile(path := Path(data, folder, name + suffix)):
                if name in GRAPH_DIGESTS and not _is_graph(path, name):
                    note(
                        f"warning: {path} is not Gset's {name}, so the paper's figures do not apply"
                    )
                return path
    raise InputError(f"there is no {name} or {name}.txt in {data}, or in a folder gset there")


def graph_digest(adjacency: sparse.csr_array) -> str:
    """A digest of the edges and weights, whatever their order, spacing or encoding in a file."""
    edges = sparse.triu(adjacency, format="csr").sorted_indices()
    numbers = np.concatenate([edges.indptr, edges.indices, edges.data])
    return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()


def cached_graph(name: str) -> Path:
    base = os.environ.get("XDG_CACHE_HOME", "")
    cache = Path(base) if os.path.isabs(base) else Path.home() / ".cache"
    path = cache / "specbm-jax" / "gset" / name
    if not _is_graph(path, name):
        content = _download(name)
        make_folder(path.parent)
        with atomic_write(path) as file:
            file.write(content)
    return path


def _download(name: str) -> bytes:
    address = GSET_ADDRESS + name
    advice = (
        f"If this machine is offline, fetch {name} from that address on another, "
        "put it in a folder DIR, and run again with --data DIR."
    )
    note(f"downloading {address}")
    try:
        with urllib.request.urlopen(address, timeout=_TIMEOUT_SECONDS) as response:
            content: bytes = response.read(_MOST_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise InputError(f"cannot download {address}: {error}. {advice}") from error
    with tempfile.TemporaryDirectory() as folder:
        (draft := Path(folder, name)).write_bytes(content)
        if not _is_graph(draft, name):
            raise InputError(f"what came from {address} is not the graph {name}. {advice}")
    return content


def _is_graph(path: Path, name: str) -> bool:
    try:
        return graph_digest(read_graph(path).adjacency) == GRAPH_DIGESTS[name]
    except InputError:
        return False
