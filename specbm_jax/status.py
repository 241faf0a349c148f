"""How a solve ended, and what to try next."""

import enum


class Status(enum.StrEnum):
    """Each member equals its own lower-case name. Stored files hold the names, never the codes."""

    RUNNING = "running"
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    DUAL_INFEASIBLE = "dual_infeasible"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    RANK_LIMIT = "rank_limit"
    TRACE_LIMIT = "trace_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    BREAKDOWN = "breakdown"

    @property
    def code(self) -> int:
        """The integer that stands for this status inside a compiled program."""
        return list(Status).index(self)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


# These come with a ray in place of a point.
RAYS = (Status.INFEASIBLE, Status.UNBOUNDED, Status.DUAL_INFEASIBLE)

_MESSAGES = {
    Status.RUNNING: "The solve has not ended.",
    Status.OPTIMAL: "The gap and the infeasibility are within the tolerance.",
    Status.INFEASIBLE: "No X meets the constraints. The dual vector is the ray that shows it.",
    Status.UNBOUNDED: "The objective has no limit. The factor is the ray that shows it.",
    Status.DUAL_INFEASIBLE: (
        "The factor is a ray along which the objective has no limit, but no feasible X was "
        "found: the problem is unbounded or infeasible. Solve it with a zero cost to tell which."
    ),
    Status.ITERATION_LIMIT: "Out of iterations. Raise max_iterations, or loosen the tolerance.",
    Status.TIME_LIMIT: "Out of time. Raise the time limit, or loosen the tolerance.",
    Status.RANK_LIMIT: "The solution needs a higher rank than was allowed. Raise max_rank.",
    Status.TRACE_LIMIT: "tr X has reached α, which distorts X. Raise alpha, or lower rho.",
    Status.INTERRUPTED: "Stopped by a signal. With a checkpoint, the same call resumes.",
    Status.STALLED: ("Progress stopped short of the tolerance. This is the best point."),
    Status.BREAKDOWN: (
        "A NaN or an overflow appeared, and this is the last good point. Check the data, the "
        "parameters and any operator of your own."
    ),
}
