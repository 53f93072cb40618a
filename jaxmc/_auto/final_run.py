"""The estimate on fresh Sobol points: one run, or two if f's values want different proposals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arrays import using_numpy
from .._backend.precision import as_working_numpy
from .._controls.mixture_control import MixtureControl
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import arrange
from .._engine.eager import EagerRun, Watcher
from .._engine.plan import RunSettings
from .._engine.problem import Problem
from .._points.sobol import Sobol
from .._results.builder import revised
from .._results.estimate import Estimate
from .._results.status import status_in
from .._streams.labels import Label
from .._streams.stream import derive, stream_of
from .._tracing.layout import Layout
from .findings import Findings, example_proposal
from .tuner.budget import Budget, FinalRun, final_run

# The run on plain points takes this share of `n`, so its error is 1.26 times that of all of it.
_PLAIN_SHARE = 5 / 8
# But it takes at most this share of what tuning has left.
_LARGEST_PLAIN_SHARE = 5 / 6

Runner = Callable[[Problem, Array, RunSettings], Estimate]


def with_choice(problem: Problem, proposal: Distribution | None, controls: tuple) -> Problem:
    traced = tuple(control.as_traced() for control in controls)
    return problem.with_integrand(controls=traced).with_sampler(proposal=proposal)


def estimate_with(
    found: Findings, problem: Problem, key_data: Array, left: int, runner: Runner
) -> Estimate:
    """From at most `left` evaluations. The result does not count those of tuning."""

    def run(proposal: Any, controls: tuple, key_data: Array, final: FinalRun) -> Estimate:
        chosen = _arranged(problem, proposal, controls, final)
        return runner(chosen, key_data, RunSettings(final.draws))

    tuned, split = found.tuned, found.split
    if split is None:
        return run(tuned.proposal, tuned.controls, key_data, final_run(left))
    first = final_run(int(min(_PLAIN_SHARE * (left + tuned.n), _LARGEST_PLAIN_SHARE * left)))
    second = final_run(left - first.draws)
    by_size = first.draws / (first.draws + second.draws)
    return _blended(
        run(split.proposal, split.controls, derive(stream_of(key_data), Label.PLAIN_RUN), first),
        run(tuned.proposal, tuned.controls, key_data, second),
        jnp.where(split.prefers_plain.any(), split.prefers_plain, by_size),
        problem.integrand.layout,
    )


def _arranged(problem: Problem, proposal: Any, controls: tuple, final: FinalRun) -> Problem:
    chosen = with_choice(problem, proposal, controls).with_sampler(points=Sobol(final.replicates))
    return arrange(chosen, final.draws)[0]


def _blended(first: Estimate, second: Estimate, shares: Array, layout: Layout) -> Estimate:
    """Two independent estimates as one. `shares` has the weight of the first in each column."""
    weights = layout.unflatten(shares, jnp.minimum)

    def joined(join: Callable[[Array, Array], Array], name: str, scales: bool = True) -> Any:
        def part(weight: Array, x: Array) -> Array:
            return jnp.where(weight > 0, weight * x if scales else x, 0)

        def both(weight: Array, one: Array, other: Array) -> Array:
            return join(part(weight, one), part(1 - weight, other))

        return jax.tree.map(both, weights, getattr(first, name), getattr(second, name))

    covariance, flags = first.covariance, joined(jnp.bitwise_or, "flags", scales=False)
    if covariance is not None and second.covariance is not None:
        # Both parts of a complex value have one weight.
        leaves = zip(layout.slots, jax.tree.leaves(weights), strict=True)
        own = jnp.concatenate([jnp.tile(x.ravel(), 1 + (slot.kind == "c")) for slot, x in leaves])
        factors = (jnp.outer(x, x).reshape(covariance.shape) for x in (own, 1 - own))
        covariance = next(factors) * covariance + next(factors) * second.covariance
    return revised(
        second,
        value=joined(jnp.add, "value"),
        stderr=joined(jnp.hypot, "stderr"),
        n=first.n + second.n,
        status=status_in(flags, 0),
        n_nonfinite=first.n_nonfinite + second.n_nonfinite,
        pareto_k=joined(jnp.add, "pareto_k") if first.pareto_k is not None else None,
        covariance=covariance,
        _skewness=joined(jnp.add, "_skewness"),
        _own_flags=flags,
        _degrees_of_freedom=min(first._degrees_of_freedom, second._degrees_of_freedom),
    )


class HostRunner:
    """A `Runner` outside a trace. It keeps its latest program, for any run of that form."""

    def __init__(self, watcher: Watcher | None) -> None:
        self._watcher, self._form = watcher, None
        self._run: EagerRun | None = None

    def start_compiling(self, problem: Problem, key_data: Array, budget: Budget) -> None:
        """All the tuner's choices have one form, so their run can compile while it works."""
        proposal = example_proposal(problem.sampler.nominal._point_dimension, budget)
        ones_and_zeros: Any = np.ones(()), np.zeros(problem.integrand.outputs)
        controls = (MixtureControl(proposal, *ones_and_zeros),) * problem.sampler.can_draw_target
        with using_numpy(False):
            proposal, controls = as_working_numpy((proposal, controls))
            example = _arranged(problem, proposal, controls, budget.final)
            self._prepared(example, key_data, RunSettings(budget.final.draws))

    def __call__(self, problem: Problem, key_data: Array, settings: RunSettings) -> Estimate:
        return self._prepared(problem, key_data, settings)(problem, self._watcher)

    def _prepared(self, problem: Problem, key_data: Array, settings: RunSettings) -> EagerRun:
        leaves, structure = jax.tree.flatten((problem.sampler.proposal, problem.integrand.controls))
        form: Any = structure, list(map(np.shape, leaves)), np.asarray(key_data).tolist()
        if self._run is None or form != self._form:
            self._run, self._form = EagerRun(problem, key_data, settings), form
        self._run = self._run.resized(problem, settings)
        return self._run
