"""The shapes that one mode's proposal may take. To offer another, add a record to `SHAPES`."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ..._backend.arrays import eigh, xp
from ..._backend.control_flow import entry, map_stacked, stack
from ..._backend.precision import limits, matmul
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import Component
from . import constants as c
from .gaussians import defended, fit_marginals, fit_to_mass
from .objective import Objective, rounded
from .warps import ModeDraws, fit_bend, has_bend, unwarped, with_splines


class ModeFits(NamedTuple):
    """The normal laws that the shapes start from. Their most important coordinates come first."""

    full: Gaussian
    """With every correlation that the draws show."""
    along_axes: Gaussian
    """Independent along the axes of the normal scores."""
    rotated: Gaussian
    """Independent along the principal directions of the gradients."""
    shifted: Gaussian
    """The same, but no narrower than the target. The weight is smooth, and bounded where f is."""


class Shape(NamedTuple):
    name: str
    start: Callable[[ModeFits], Gaussian]
    is_warped: bool
    """Whether it goes on to a bend and splines."""
    favour: float = 1.0
    """Its trial counts as so many times better, against the other shapes."""


SHAPES = (
    Shape("rotated shift", lambda fits: fits.shifted, is_warped=False),
    Shape("splines on the axes", lambda fits: fits.along_axes, is_warped=True),
    Shape("rotated splines", lambda fits: fits.rotated, is_warped=True, favour=c.ROTATED_FAVOUR),
    Shape("full normal with splines", lambda fits: fits.full, is_warped=True),
)


def fit_shapes(
    objective: Objective, draws: ModeDraws, old: Gaussian, gradients: Array, share: Array
) -> dict[str, Component]:
    """One component for each shape. `share` is the mode's share of the mass."""
    fits, is_normalised = _mode_fits(objective, draws, old, gradients), objective.is_normalised

    def bent(gaussian: Gaussian) -> Component:
        if not has_bend(gaussian):
            return unwarped(defended(gaussian, is_normalised))
        gaussian, bend = fit_bend(gaussian, draws)
        return unwarped(defended(gaussian, is_normalised))._replace(bend=bend)

    starts = {shape.name: shape.start(fits) for shape in SHAPES if shape.is_warped}
    warped = with_splines(map_stacked(bent, stack(list(starts.values()))), draws, share)
    shapes = {name: entry(warped, index) for index, name in enumerate(starts)}
    for shape in SHAPES:
        if not shape.is_warped:
            shapes[shape.name] = unwarped(defended(shape.start(fits), is_normalised))
    return shapes


def _mode_fits(objective: Objective, draws: ModeDraws, old: Gaussian, gradients: Array) -> ModeFits:
    full = fit_to_mass(objective, (draws.z, draws.weights, draws.ess), old, is_last=True)
    ones = xp.ones_like(full.loc)
    rotated = along_axes = Gaussian(full.loc, full.scale, None, ones)
    if full.axes is not None:
        along_axes = by_importance(along_axes._replace(axes=xp.eye(len(ones))), gradients)
        axes = _important_axes(full, gradients)
        loc, stretch = fit_marginals(
            matmul(rounded(axes.T), draws.z), draws.weights, draws.ess, 0.0, 1.0
        )
        rotated = Gaussian(matmul(axes, loc), ones, axes, stretch)
    least = 1 / rotated.scale if objective.is_normalised else 0
    shifted = rotated._replace(stretch=xp.maximum(rotated.stretch, least))
    return ModeFits(by_importance(full, gradients), along_axes, rotated, shifted)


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
