"""The relative rotations in a g2o pose graph. Translations and initial poses are left out."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from specbm_jax.files import StrPath
from specbm_jax.formats.options import Options
from specbm_jax.formats.origin import Origin, counted, show
from specbm_jax.formats.source import Text, decode, read_bytes
from specbm_jax.formats.tables import arrow
from specbm_jax.formats.tables.fields import Column, Layout, read_columns, without_comments
from specbm_jax.formats.tables.ids import Ids, resolve
from specbm_jax.formats.tables.numbers import Numbers

_UNIT_TOLERANCE = 1e-2  # files print few digits
_uncommented = without_comments(b"#")


@dataclass(frozen=True, eq=False)
class PoseGraph:
    """Measurements of Rᵢᵀ·Rⱼ, in the file's order. A pair may be measured more than once."""

    pairs: np.ndarray  # (e, 2) int32 positions of i and j in `poses`
    rotations: np.ndarray  # (e, d, d), with d = 2 or 3
    weights: np.ndarray  # (e,) the precision κ of each, for the cost κ‖Rⱼ − Rᵢ·R̃ᵢⱼ‖²
    poses: np.ndarray  # the file's ids, sorted
    summary: str = ""


class _Kind(NamedTuple):
    vertex: str
    width: int  # of an edge's line, with its tag
    rotation: range  # the fields of the measurement
    information: range  # the upper triangle of the information matrix's block for it


_KINDS = {
    "EDGE_SE2": _Kind("VERTEX_SE2", 12, range(5, 6), range(11, 12)),
    "EDGE_SE3:QUAT": _Kind("VERTEX_SE3:QUAT", 31, range(6, 10), range(25, 31)),
}


def read_pose_graph(source: StrPath, **options: Any) -> PoseGraph:
    """Read a g2o file, or standard input for "-". See docs/formats.md."""
    text = decode(*read_bytes(source), Options(**options).encoding)
    origin, tag = text.origin, _find_tag(text)
    kind, others = _KINDS[tag], re.compile(rb"(?m)^(?![ \t]*EDGE_).*")
    first, second, declared = Ids(), Ids(), Ids()
    fields = {k: Numbers(origin, "value") for k in (*kind.rotation, *kind.information)}
    columns: dict[int, Column] = {1: first, 2: second, **fields}
    start = next(line for line in text.lines() if line.content.lstrip().startswith(tag))
    layout = Layout(start, kind.width, clean=lambda chunk: others.sub(b"", _uncommented(chunk)))
    count = read_columns(text, layout, columns)
    numbers = np.column_stack([column.finish() for column in fields.values()])
    measured, information = np.split(numbers, [len(kind.rotation)], axis=1)
    rotations, weights = (_planar if tag == "EDGE_SE2" else _spatial)(origin, measured, information)

    ids, ends = resolve(text, [first, second], as_text=False)
    if names := re.findall(rb"(?m)^[ \t]*VERTEX_\S+[ \t]+(\S+)", text.data):
        declared.add(arrow.from_strings([name.decode() for name in names]), [0])
    poses = resolve(text, [declared], as_text=False, check=False)[0] if names else ids
    if "U" in (ids.dtype.kind, poses.dtype.kind):
        raise origin.error("the ids of the poses must be whole numbers below 2⁶³")
    poses = np.union1d(ids, poses)
    pairs, proper = np.searchsorted(poses, ids).astype(np.int32)[ends.T], ends[0] != ends[1]
    origin.note("dropped", count - int(proper.sum()), "loop")
    if not proper.any():
        raise origin.error("no measurement joins two poses")
    origin.note("kept", len(poses) - len(np.unique(pairs[proper])), "pose", "with no measurement")
    sizes = f"{counted(len(poses), 'pose')}, {counted(int(proper.sum()), 'measurement')}"
    summary = origin.summary(f"g2o in {rotations.shape[1]} dimensions, {sizes}")
    return PoseGraph(pairs[proper], rotations[proper], weights[proper], poses, summary)


def _find_tag(text: Text) -> str:
    """The one kind of edge. Any record that would bear on the poses unseen is refused."""
    found = re.search(rb"(?m)^[ \t]*(EDGE_SE2|EDGE_SE3:QUAT)[ \t]", text.data)
    if not found:
        raise text.origin.error("not a g2o pose graph: it has no EDGE_SE2 or EDGE_SE3:QUAT line")
    tag = found[1].decode()
    known = rf"(?:{tag}|{_KINDS[tag].vertex}|FIX|PARAMS_\w+)[ \t]|#".encode()
    for other in re.finditer(rb"(?m)^[ \t]*+(?!" + known + rb")(\S+)", text.data):
        is_record = re.match(rb"[A-Z][A-Z0-9]*_|EDGE|VERTEX", other[1])
        if is_record or other.start() > found.start():
            cause = f"{show(other[1])} is not supported beside {tag}, {_KINDS[tag].vertex} and FIX"
            raise text.origin.error(cause, text.line_number(other.start()))
        text.origin.notes.append(f"skipped a title that starts with {show(other[1])}")
    return tag


def _planar(origin: Origin, angles: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, ...]:
    weights, cosine, sine = information[:, 0], np.cos(angles[:, 0]), np.sin(angles[:, 0])
    origin.refuse(weights <= 0, "the angle's information {} is not positive", weights)
    return np.stack([cosine, -sine, sine, cosine], axis=1).reshape(-1, 2, 2), weights


def _spatial(origin: Origin, quaternions: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """κ = 3 / (2 tr Ω⁻¹) is the isotropic precision that SE-Sync takes for the information Ω."""
    from scipy.spatial.transform import Rotation

    with np.errstate(over="ignore"):
        norms = np.linalg.norm(quaternions, axis=1)
    origin.refuse(
        np.abs(norms - 1) > _UNIT_TOLERANCE, "the quaternion's length is {}, not 1", norms
    )
    information = upper[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    eigenvalues = np.linalg.eigvalsh(information)
    origin.refuse(~(eigenvalues[:, 0] > 0), "the rotation's information is not positive definite")
    with np.errstate(over="ignore"):
        weights = 1.5 / np.sum(1 / eigenvalues, axis=1)
    return Rotation.from_quat(quaternions).as_matrix(), weights  # both put w last
