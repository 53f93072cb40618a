"""A tail in many dimensions whose score changes along only a few directions.

The gradients show them (Constantine, 2015). The search then works along those alone, and each
evaluation draws the rest afresh from the target.
"""

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.pytrees import replace
from ..._proposals.subspace import InSubspace
from ..._streams.normals import log_standard_normal
from ..tuner.choice import Choice
from ..tuner.history import SampleHistory
from ..tuner.objective import Evaluations, Objective, rounded
from . import constants as c
from .landscape import Slopes


def active_subspace(
    history: SampleHistory, weights: HostArray, slopes: Slopes, evaluations: int
) -> HostArray | None:
    """Orthonormal directions that hold nearly all of the gradients; None if they would be many."""
    count = min(evaluations // slopes.cost, c.SUBSPACE_GRADIENTS)
    if count < 2:
        return None
    # Draws of every round, from the bulk to the failures.
    index = np.linspace(0, history.z.shape[1] - 1, count).astype(int)
    gradients = slopes.measure(history.z[:, index].astype(float))[1]
    units = np.nan_to_num(gradients / np.linalg.norm(gradients, axis=0))
    axes, sizes, _ = np.linalg.svd(units, full_matrices=False)
    rank = int(np.searchsorted(np.cumsum(sizes**2), c.SUBSPACE_SHARE * np.sum(sizes**2))) + 1
    # A discrete input has no gradient, but may matter all the same.
    centre = history.z @ weights
    is_whole = (
        2 * np.square(centre @ axes[:, :rank]).sum()
        >= centre @ centre - len(centre) * weights @ weights
    )
    return (
        axes[:, :rank]
        if units.any() and is_whole and rank <= min(c.LARGEST_SUBSPACE, count - 1)
        else None
    )


def restricted(objective: Objective, basis: HostArray, random: np.random.Generator) -> Objective:
    def evaluate(along: HostArray) -> Evaluations:
        z = random.standard_normal((len(basis), along.shape[1]))
        observed = objective.evaluate(z + basis @ (along - basis.T @ z))
        return observed._replace(log_target=log_standard_normal(along.astype(float)))

    return objective._replace(evaluate=evaluate, dimension=basis.shape[1], has_scale=True)


def embedded(choice: Choice, basis: HostArray) -> Choice:
    controls = (replace(x, cores=InSubspace(x.cores, rounded(basis))) for x in choice.controls)
    return Choice(InSubspace(choice.proposal, rounded(basis)), tuple(controls), choice.gains)
