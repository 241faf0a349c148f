"""Models that people write, at the sizes at which they write them. Some have no optimum."""

import cvxpy as cp
import numpy as np


def stable(random, n, margin=0.5):
    A = random.normal(size=(n, n))
    return A - (np.linalg.eigvals(A).real.max() + margin) * np.eye(n)


def lyapunov(random, n=12, margin=0.5):
    A, P = stable(random, n, margin), cp.Variable((n, n), symmetric=True)
    return cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(n), P >> np.eye(n)]


def lyapunov_of_an_unstable_system(random, n=6):
    A, P = stable(random, n, -1e-2), cp.Variable((n, n), symmetric=True)
    return cp.Minimize(0), [A.T @ P + P @ A << 0, P >> np.eye(n)]


def h_infinity_norm(random, n=8):
    A, B, C = stable(random, n), random.normal(size=(n, 2)), random.normal(size=(2, n))
    P, gain, zero = cp.Variable((n, n), symmetric=True), cp.Variable(), np.zeros((2, 2))
    bound = -gain * np.eye(2)
    matrix = cp.bmat([[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, bound, zero], [C, zero, bound]])
    return cp.Minimize(gain), [matrix << 0, P >> 0]


def nearest_correlation(random, n=40):
    noise, X = random.uniform(-1, 1, (n, n)), cp.Variable((n, n), symmetric=True)
    return cp.Minimize(cp.norm(X - (noise + noise.T) / 2, "fro")), [X >> 0, cp.diag(X) == 1]


def nearest_correlation_by_squares(random, n=20):
    noise, X = random.uniform(-1, 1, (n, n)), cp.Variable((n, n), PSD=True)
    return cp.Minimize(cp.sum_squares(X - (noise + noise.T) / 2)), [cp.diag(X) == 1]


def sum_of_squares(random, n=6):
    coefficients = np.append(random.normal(size=2 * n), 1)
    Q, least = cp.Variable((n + 1, n + 1), PSD=True), cp.Variable()
    powers = np.add.outer(np.arange(n + 1), np.arange(n + 1))
    sums = cp.hstack([cp.sum(Q[powers == k]) for k in range(2 * n + 1)])
    return cp.Maximize(least), [sums == coefficients - least * np.eye(2 * n + 1)[0]]


def state_discrimination(random, n=4):
    vectors = random.normal(size=(3, n, n)) + 1j * random.normal(size=(3, n, n))
    states = [V @ V.conj().T / np.vdot(V, V).real for V in vectors]
    effects = [cp.Variable((n, n), hermitian=True) for _ in states]
    success = sum(cp.real(cp.trace(state @ M)) for state, M in zip(states, effects, strict=True))
    return cp.Maximize(success / 3), [sum(effects) == np.eye(n), *(M >> 0 for M in effects)]


def density_without_interior(random):
    state, H = cp.Variable((2, 2), hermitian=True), np.array([[1, 0.5 + 0.5j], [0.5 - 0.5j, -1]])
    constraints = [state >> 0, cp.real(cp.trace(state)) == 1, cp.real(state[0, 0]) == 1]
    return cp.Minimize(cp.real(cp.trace(H @ state))), constraints


def lambda_max(random, n=30):
    x, (A, *rest) = cp.Variable(5), (M + M.T for M in random.normal(size=(6, n, n)))
    return cp.Minimize(cp.lambda_max(A + sum(x[k] * M for k, M in enumerate(rest)))), []


def nuclear_norm(random, n=15):
    truth, M = random.normal(size=(n, 2)) @ random.normal(size=(2, n)), cp.Variable((n, n))
    seen = random.random((n, n)) < 0.6
    return cp.Minimize(cp.normNuc(M)), [M[seen] == truth[seen]]


def sigma_max(random, n=15):
    x, (A, *rest) = cp.Variable(6), random.normal(size=(7, n, n - 3))
    return cp.Minimize(cp.sigma_max(A + sum(x[k] * M for k, M in enumerate(rest)))), []


def mixed_cones(random, n=10):
    x, X = cp.Variable(n), cp.Variable((n, n), PSD=True)
    fits = [cp.norm(random.normal(size=(k, n)) @ x - random.normal(size=k)) for k in (5, 20, 60)]
    constraints = [cp.diag(X) == 1 + x, cp.norm(x, 1) <= 3, fits[0] <= 2, X[0, 1] >= 0.2]
    cost = random.normal(size=(n, n))
    return cp.Minimize(fits[1] + fits[2] + cp.trace((cost + cost.T) @ X) / n), constraints


def infeasible(random, n=10):
    X = cp.Variable((n, n), PSD=True)
    return cp.Minimize(X[0, 1]), [cp.diag(X) == 1, cp.sum(X) >= n**2 + 1]


def unbounded(random, n=10):
    x = cp.Variable(n)
    return cp.Maximize(cp.sum(x)), [cp.diag(x) >> np.ones((n, n))]


EVERYDAY = {
    build.__name__: build
    for build in (
        *(lyapunov, lyapunov_of_an_unstable_system, h_infinity_norm, nearest_correlation),
        *(nearest_correlation_by_squares, sum_of_squares, state_discrimination),
        *(density_without_interior, lambda_max, nuclear_norm, sigma_max, mixed_cones),
        *(infeasible, unbounded),
    )
}
