"""A tail in many dimensions whose score changes along only a few directions.

The gradients show them (Constantine, 2015). The search then works along those alone, and each
evaluation draws the rest afresh from the target.
"""

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.pytrees import replace
from ..._numerics.weights import resample
from ..._proposals.subspace import InSubspace
from ..._streams.normals import log_standard_normal
from ..tuner.choice import Choice
from ..tuner.history import SampleHistory
from ..tuner.objective import Evaluations, Objective, rounded
from . import constants as c
from .landscape import Slopes


def active_subspace(
    objective: Objective,
    history: SampleHistory,
    weights: HostArray,
    slopes: Slopes,
    evaluations: int,
    random: np.random.Generator,
) -> HostArray | None:
    """Orthonormal directions that hold nearly all of the gradients; None if they would be many."""
    count = min(evaluations // (slopes.cost + 1), c.SUBSPACE_GRADIENTS)
    if count < 2:
        return None
    # Half are draws of every round, and half are the failures that matter.
    spread = np.linspace(0, history.z.shape[1] - 1, count // 2).astype(int)
    z = history.z[:, np.r_[spread, resample(weights, count - count // 2)]].astype(float)
    scores, gradients = slopes.measure(z)
    steepness = np.linalg.norm(gradients, axis=0)
    axes, sizes, _ = np.linalg.svd(np.nan_to_num(gradients / steepness), full_matrices=False)
    rank = int(np.searchsorted(np.cumsum(sizes**2), c.SUBSPACE_SHARE * np.sum(sizes**2))) + 1
    if not steepness.any() or rank > min(c.LARGEST_SUBSPACE, count // 2 - 1):
        return None
    # A discrete input has no gradient, but may change the score when the rest is drawn afresh.
    basis = axes[:, :rank]
    changes = restricted(objective, basis, random).evaluate(basis.T @ z).scores - scores
    is_changed = abs(changes) > c.LARGEST_CHANGE * steepness
    return basis if is_changed.mean() < c.CHANGED_SHARE else None


def restricted(objective: Objective, basis: HostArray, random: np.random.Generator) -> Objective:
    def evaluate(along: HostArray) -> Evaluations:
        z = random.standard_normal((len(basis), along.shape[1]))
        observed = objective.evaluate(z + basis @ (along - basis.T @ z))
        return observed._replace(log_target=log_standard_normal(along.astype(float)))

    return objective._replace(evaluate=evaluate, dimension=basis.shape[1], has_scale=True)


def embedded(choice: Choice, basis: HostArray) -> Choice:
    controls = (replace(x, cores=InSubspace(x.cores, rounded(basis))) for x in choice.controls)
    return Choice(InSubspace(choice.proposal, rounded(basis)), tuple(controls), choice.gains)
