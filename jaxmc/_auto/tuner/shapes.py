"""The shapes that one mode's proposal may take: normal laws along three sets of axes."""

from jax import Array

from ..._backend.arrays import eigh, xp
from ..._backend.control_flow import entry, map_stacked, stack
from ..._backend.precision import limits, matmul
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import Component
from .gaussians import defended, fit_marginals, fit_to_mass
from .objective import Objective, rounded
from .warps import ModeDraws, fit_bend, has_bend, unwarped, with_splines

DIAGONAL, ROTATED, FULL = "diagonal Gaussians", "rotated Gaussians", "full Gaussians"
"""They are independent along the normal scores; along the gradients' principal axes; or not."""
SHAPES = DIAGONAL, ROTATED, FULL


def fit_shapes(
    objective: Objective, draws: ModeDraws, old: Gaussian, gradients: Array, share: Array
) -> dict[str, Component]:
    """One component for each shape. `share` is the mode's share of the mass."""
    full = fit_to_mass(objective, (draws.z, draws.weights, draws.ess), old, is_last=True)
    ones = xp.ones_like(full.loc)
    rotated = diagonal = Gaussian(full.loc, full.scale, None, ones)
    if full.axes is not None:
        diagonal = by_importance(diagonal._replace(axes=xp.eye(len(ones))), gradients)
        axes = _important_axes(full, gradients)
        along = matmul(rounded(axes.T), draws.z)
        loc, stretch = fit_marginals(along, draws.weights, draws.ess, 0.0, 1.0)
        rotated = Gaussian(matmul(axes, loc), ones, axes, stretch)

    def bent(gaussian: Gaussian) -> Component:
        if not has_bend(gaussian):
            return unwarped(defended(gaussian, objective.is_normalised))
        gaussian, bend = fit_bend(gaussian, draws)
        return unwarped(defended(gaussian, objective.is_normalised))._replace(bend=bend)

    starts = stack([diagonal, rotated, by_importance(full, gradients)])
    fitted = with_splines(map_stacked(bent, starts), draws, share)
    return {name: entry(fitted, index) for index, name in enumerate(SHAPES)}


def by_importance(gaussian: Gaussian, gradients: Array) -> Gaussian:
    """The same law, with the coordinates that move f most first: Sobol points are best there."""
    if gaussian.axes is None:
        return gaussian
    along = matmul(gaussian.axes.T, gaussian.scale[:, None] * gradients) * gaussian.stretch[:, None]
    return gaussian.reordered(xp.argsort(-(along * along).sum(axis=1), stable=True))


def _important_axes(gaussian: Gaussian, gradients: Array) -> Array:
    """The gradients' principal directions; or, if f is flat, those where the mass is unusual."""
    assert gaussian.axes is not None
    root = gaussian.scale[:, None] * gaussian.axes * gaussian.stretch
    change = matmul(root, root.T) - xp.eye(len(root))
    unusual = matmul(change, change) + xp.outer(gaussian.loc, gaussian.loc)
    unusual = unusual / xp.maximum(xp.trace(unusual), limits().tiny)
    # The second term is so small that it only orders the directions which no gradient has.
    return eigh(-matmul(gradients, gradients.T) - 1e-5 * unusual)[1]
