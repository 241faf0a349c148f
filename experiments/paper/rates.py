"""Fit a linear and a sublinear law to a run's errors."""

import numpy as np
import scipy.stats

from specbm_jax.experiments.common.records import Row

_LEAST_STEPS = 8


def fit_rates(errors: np.ndarray, floor: float) -> Row:
    """Fit rateᵗ and t^−exponent, each with its R², to the errors after steps t = 1, 2, ….

    The fits end where the error reaches `floor`, and leave out the first quarter as a transient.
    """
    reached = np.flatnonzero(~(errors > floor))
    end = int(reached[0]) if len(reached) else len(errors)
    steps, logs = np.arange(end // 4, end) + 1.0, np.log(errors[end // 4 : end])
    if end < _LEAST_STEPS or np.ptp(logs) == 0:
        return dict.fromkeys(("rate", "rate_r2", "exponent", "exponent_r2"), np.nan)
    linear = scipy.stats.linregress(steps, logs)
    power = scipy.stats.linregress(np.log(steps), logs)
    return {
        "rate": float(np.exp(linear.slope)),
        "rate_r2": float(linear.rvalue**2),
        "exponent": float(-power.slope),
        "exponent_r2": float(power.rvalue**2),
    }
