"""From a problem and a key to an `Estimate`."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._backend.arguments import as_count, is_traced
from .._backend.devices import as_mesh
from .._backend.xla.compiling import CpuProgram
from .._distributions.abilities.targets import why_mass_is_missed
from .._results.advice import ADVICE
from .._results.builder import with_key
from .._results.estimate import Estimate
from .._results.reporting import report
from .._results.status import Status
from .._streams.stream import key_data_of, stream_of
from .build_problem import arrange
from .derivatives.continuity import check_derivatives
from .derivatives.second_pass import differentiable_run
from .diagnostics.law_facts import law_facts
from .diagnostics.nonfinite import first_failure
from .eager import EagerRun, runs_eagerly
from .finalise import finalise, with_count
from .host_calls import with_room_for_probes
from .pilot import with_shifts
from .plan import RunSettings
from .problem import Problem
from .sampler import Sampler


def solve(
    key: Array,
    problem: Problem,
    n: int | float,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Check the size of the run, lay the points out for it, and run."""
    key_data = key_data_of(key)
    problem, count = arrange(*with_room_for_probes(problem, n))
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", 2)
    settings = RunSettings(count, chunk_size, as_mesh(mesh))
    return with_key(solve_arranged(problem, key_data, settings), key_data)


def solve_arranged(problem: Problem, key_data: Array, settings: RunSettings) -> Estimate:
    """Run a problem whose points are laid out already."""
    if settings.mesh is None and runs_eagerly(problem, key_data):
        return jax.device_put(EagerRun(problem, key_data, settings)(problem))
    return solve_as_one_program(problem, key_data, settings=settings)


def _estimate(problem: Problem, key_data: Array, settings: RunSettings) -> Estimate:
    stream, n = stream_of(key_data), settings.n
    problem = with_shifts(problem, stream, n)
    check = check_derivatives(problem, n, has_boundary_term=True)
    totals, check = differentiable_run(problem, stream, check, settings)
    estimate = finalise(problem, totals, float(n), law_facts(problem, float(n)), check)
    return with_count(estimate, problem, n)


solve_as_one_program = CpuProgram(_estimate, static_argnames=("settings",))


def report_on(
    problem: Problem,
    result: Estimate,
    advice: Mapping[Status, str] = ADVICE,
    key: Array | None = None,
) -> Estimate:
    """Outside a trace, raise for a bad parameter, or warn with advice that fits the problem.

    With the `key` of a run of that very problem, a warning can show a draw that was not finite.
    """
    if not is_traced(result) and np.any(status := np.asarray(result.status)):
        if np.any(status & int(Status.INVALID_PARAMETER)):
            problem.sampler.raise_if_invalid()
        advice = _advice_for(problem.sampler, advice)
        if key is not None and np.any(result.n_nonfinite):
            arranged, n = arrange(problem, result.n)
            where = (
                first_failure(arranged, key_data_of(key), n).replace("{", "{{").replace("}", "}}")
            )
            advice = {**advice, Status.NONFINITE: advice[Status.NONFINITE] + where}
    return report(result, advice)


def _advice_for(sampler: Sampler, advice: Mapping[Status, str]) -> Mapping[Status, str]:
    own = dict(advice)
    if sampler.failure:
        own[Status.NONFINITE] += f" Or a draw failed: {sampler.failure}"
    if cause := why_mass_is_missed(sampler.target):
        for flag in (Status.NOTHING_SEEN, Status.FEW_DRAWS, Status.HEAVY_TAIL):
            own[flag] = f"{cause} Otherwise: {own[flag]}"
    return own
