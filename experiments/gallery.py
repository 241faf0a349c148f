"""The pictures and the measured figures of docs/applications.md.

    python -m specbm_jax.experiments.gallery [NAME ...] [--out docs/images] [--data DIR]

`polblogs` and `movielens` read their public files from --data, and draw nothing.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

import specbm_jax as sj
from specbm_jax.experiments.common.plots import panels
from specbm_jax.formats import read_entries, read_graph


def agreement(labels: np.ndarray, truth: np.ndarray) -> float:
    """The share of equal labels, under the best matching of the groups."""
    from scipy.optimize import linear_sum_assignment

    counts = np.zeros((max(labels.max(), truth.max()) + 1,) * 2)
    np.add.at(counts, (labels, truth), 1)
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / len(truth))


def summary(solution: Any) -> str:
    return f"{solution.status}, {solution.iterations} steps, rank {solution.rank}"


def show(axes: Any, image: np.ndarray, title: str, colours: str = "gray", **options: Any) -> None:
    axes.imshow(image, cmap=colours, interpolation="nearest", **options)
    axes.set(title=title, xticks=[], yticks=[])


def communities(picture: Path, random: np.random.Generator) -> str:
    truth = random.permutation(np.repeat(np.arange(4), [60, 80, 100, 120]))
    upper = np.triu(random.random((360, 360)) < np.where(truth[:, None] == truth, 0.2, 0.03), 1)
    adjacency = upper | upper.T
    solution = sj.solve(sj.communities(adjacency, groups=4), tol=1e-3)
    order = np.argsort(solution.labels, kind="stable")
    with panels(picture, 2) as (given, found):
        show(given, adjacency, "The adjacency matrix", "binary")
        show(found, adjacency[order][:, order], "Sorted by the labels found", "binary")
    return (
        f"{summary(solution)}; {agreement(solution.labels, truth):.1%} of the labels are right; "
        f"modularity {solution.modularity:.4f}, bound {solution.bound:.4f}"
    )


def synchronization(picture: Path, random: np.random.Generator) -> str:
    truth = np.exp(2j * np.pi * random.random(100))
    i, j = np.nonzero(np.triu(random.random((100, 100)) < 0.3, 1))
    measured = truth[i] * truth[j].conj() * np.exp(0.5j * random.normal(size=len(i)))
    solution = sj.solve(sj.synchronization((i, j, measured)))
    estimate = solution.estimate * np.sign(np.vdot(solution.estimate, truth))
    with panels(picture, 2) as (given, found):
        given.plot(np.angle(truth[i] / truth[j]), np.angle(measured), ".", markersize=3)
        given.set(xlabel="true difference of angles", ylabel="measured difference")
        found.plot(np.angle(truth), np.angle(estimate), ".")
        found.set(xlabel="true angle", ylabel="estimated angle")
    return f"{summary(solution)}; angles off by {np.angle(estimate / truth).std():.3f} rad (rms)"


def phase_retrieval(picture: Path, random: np.random.Generator) -> str:
    y, x = np.mgrid[-1:1:128j, -1:1:128j]
    rings = (np.hypot(x + 0.2, y + 0.2) < 0.65) * (
        1 + np.cos(45 * (x + 0.2) ** 2 + 45 * (y + 0.2) ** 2)
    )
    image = (0.2 + 0.3 * rings + 0.4 * (np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.35)) + 0j
    image *= np.exp(2j * x * y)
    masks = random.choice([1, -1, 1j, -1j], (8, 128, 128))
    intensities = abs(np.fft.fft2(masks * image)) ** 2
    solution = sj.solve(sj.phase_retrieval(masks, intensities))
    signal = solution.signal * np.sign(np.vdot(solution.signal, image))
    with panels(picture, 2) as (given, found):
        show(given, np.sqrt(intensities[0]).round(-1), "One of eight diffraction patterns")
        show(found, abs(signal), "The modulus of the recovered image")
    error = np.linalg.norm(signal - image) / np.linalg.norm(image)
    return f"{summary(solution)}; relative error {error:.1e}"


def localization(picture: Path, random: np.random.Generator) -> str:
    anchors = np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.1], [0.9, 0.9]])
    truth = np.vstack([anchors, random.random((100, 2))])
    lengths = np.linalg.norm(truth[:, None] - truth, axis=2)
    i, j = np.nonzero(np.triu(lengths < 0.25, 1))
    measured = abs(lengths[i, j] + 0.01 * random.normal(size=len(i)))
    solution = sj.solve(sj.localization((i, j, measured), anchors, noise=0.01), tol=1e-3)
    with panels(picture, 2) as (given, found):
        given.plot(*np.stack([truth[i], truth[j]]).transpose(2, 0, 1), color="0.6", linewidth=0.5)
        found.plot(*truth[4:].T, "o", fillstyle="none", label="true")
        found.plot(*solution.positions[4:].T, ".", label="found")
        for axes, title in ((given, "The measured pairs"), (found, "The positions")):
            axes.plot(*anchors.T, "ks", label="anchor")
            axes.set(title=title, aspect="equal")
        found.legend(loc="upper left", bbox_to_anchor=(1, 1))
    error = np.sqrt(np.mean(np.sum((solution.positions - truth)[4:] ** 2, axis=1)))
    return f"{summary(solution)}; positions off by {error:.4f} (rms), misfit {solution.misfit:.4f}"


def noisy_completion(picture: Path, random: np.random.Generator) -> str:
    truth = 3 + random.normal(size=(60, 2)) @ random.normal(size=(2, 50))
    seen = random.random(truth.shape) < 0.6
    entries = np.where(seen, truth + 0.3 * random.normal(size=truth.shape), np.nan)
    fit = sj.noisy_completion(entries, tol=1e-4)
    predicted = fit.predict(*np.nonzero(~seen))
    with panels(picture, 2) as (path, found):
        path.plot(*np.transpose(fit.path), "o-")
        path.plot(fit.noise, fit.heldout_error, "k*", markersize=14, label="chosen")
        path.set(xlabel="noise allowed", ylabel="held-out error", xlim=0, ylim=0)
        path.legend()
        found.plot(truth[~seen], predicted, ".", markersize=3)
        found.set(xlabel="missing entry", ylabel="prediction")
    error = np.sqrt(np.mean((predicted - truth[~seen]) ** 2))
    return f"{summary(fit.solution)}; missing entries off by {error:.2f} (rms)"


def lovasz_theta(picture: Path, random: np.random.Generator) -> str:
    hidden = random.permutation(100) < 20
    upper = np.triu(random.random((100, 100)) < 0.3, 1) & ~(hidden[:, None] & hidden)
    solution = sj.solve(sj.lovasz_theta(upper | upper.T), tol=1e-4)
    order = np.argsort(~solution.independent, kind="stable")
    with panels(picture, 2) as (given, found):
        show(given, upper | upper.T, "The adjacency matrix", "binary")
        show(found, (upper | upper.T)[order][:, order], "With the independent set first", "binary")
    return f"{summary(solution)}; ϑ = {solution.objective:.3f}, set of {solution.independent.sum()}"


def polblogs(data: Path) -> str:
    graph = read_graph(data / "polblogs.edges")
    leaning = dict(np.loadtxt(data / "polblogs.clusters", dtype=int))
    solution = sj.solve(sj.communities(graph))
    share = agreement(solution.labels, np.array([leaning[blog] for blog in graph.vertices]))
    return (
        f"{summary(solution)}; {share:.1%} of {len(graph.vertices)} labels agree; "
        f"modularity {solution.modularity:.4f}, bound {solution.bound:.4f}"
    )


def movielens(data: Path) -> str:
    """The test tenth takes no part in the fit, nor in the choice of the noise."""
    ratings = read_entries(data / "ml-latest-small" / "ratings.csv")
    test = np.random.default_rng(0).permutation(len(ratings.values)) % 10 == 0
    users, films, stars = (x[~test] for x in (ratings.rows, ratings.columns, ratings.values))
    fit = sj.noisy_completion((users, films, stars), shape=ratings.shape, tol=1e-3)

    def mean_by(groups: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(groups, values, size) / np.bincount(groups, minlength=size).clip(1)

    by_user = mean_by(users, stars, ratings.shape[0])
    by_film = mean_by(films, stars - by_user[users], ratings.shape[1])
    asked = ratings.rows[test], ratings.columns[test]
    offsets = sj.noisy_completion((users, films, stars), 10, shape=ratings.shape, tol=1e-3)
    predictions = {
        "user and film means": by_user[asked[0]] + by_film[asked[1]],
        "shrunk means": offsets.predict(*asked),
        "noisy completion": fit.predict(*asked),
    }
    errors = (
        f"{name} {np.sqrt(np.mean((values - ratings.values[test]) ** 2)):.4f}"
        for name, values in predictions.items()
    )
    return f"{summary(fit.solution)}; noise {fit.noise:.3f}; test error of {', '.join(errors)}"


def main() -> None:
    drawings = communities, synchronization, phase_retrieval, localization
    drawn = {f.__name__: f for f in (*drawings, noisy_completion, lovasz_theta)}
    measured = {f.__name__: f for f in (polblogs, movielens)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(drawn | measured)}")
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    parser.add_argument("--data", type=Path)
    args = parser.parse_args()
    available = drawn | measured if args.data else drawn
    if unknown := set(args.names) - available.keys():
        parser.error(f"{min(unknown)} is unknown, or needs --data")
    jax.config.update("jax_enable_x64", True)
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.names or available:
        if name in drawn:
            line = drawn[name](args.out / f"{name}.png", np.random.default_rng(0))
        else:
            line = measured[name](args.data)
        print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
