"""Keeping a function on the host within `n` calls, those of the pilot and the probes included."""

from .._backend.arguments import as_count
from .._backend.pytrees import replace
from .diagnostics.coverage import coverage_calls
from .diagnostics.edges import edge_calls
from .pilot import pilot_calls
from .problem import Problem

# In a shorter run, the mass beyond the last float is far below the error.
_FEWEST_TO_PROBE_EDGES = 1024


def with_room_for_probes(
    problem: Problem, n: int | float, keeps_values: bool = False
) -> tuple[Problem, int]:
    """The problem, and how many of `n` evaluations are left for its draws.

    A run that `keeps_values` has no pilot, and only probes the proposal's coverage.
    """
    count = as_count(n, "n", 2)
    if not problem.calls_host:
        return problem, count
    problem = replace(problem, probes_edges=count >= _FEWEST_TO_PROBE_EDGES)
    others = coverage_calls(problem) * problem.diagnostics
    if not keeps_values:
        others += pilot_calls(problem) + edge_calls(problem) * problem.diagnostics
    # A run too short to pay for its probes keeps both them and its draws.
    return problem, count - others if count >= 2 * others else count
