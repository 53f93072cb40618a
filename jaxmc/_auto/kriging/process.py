"""A Gaussian process for the warped score: a polynomial trend, a smooth part and a rough one.

The likelihood sets the variance of each part, so those that the data do not need fade away.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from . import constants as c
from .features import Described, Features

_LINEAR, _QUADRATIC = 5, 2
# The parameters are the log variances of the parts in this order, and then log inverse lengths.
_SMOOTH, _ROUGH, _NOISE = range(_LINEAR + _QUADRATIC, _LINEAR + _QUADRATIC + 3)
_PARTS = _NOISE + 1
# Predictions are made for this many pairs of points at a time, which fit the cache.
_PAIRS_AT_ONCE = 2**17
# A part with less than this share of the variance counts as noise, which saves its time.
_NEGLIGIBLE = 1e-8


def first_parameters(dimension: int) -> HostArray:
    variances = np.r_[np.full(_LINEAR + _QUADRATIC, -2.0), -1, -6, -12]
    return np.r_[variances, _usual_inverse_lengths(dimension)]


def _usual_inverse_lengths(dimension: int) -> HostArray:
    directions = min(c.DIRECTIONS, dimension)
    return -np.log(c.USUAL_LENGTH * np.r_[np.full(dimension, dimension**0.5), np.ones(directions)])


def _distances(first: HostArray, second: HostArray) -> HostArray:
    squares = (-2 * first).T @ second
    squares += (first * first).sum(axis=0)[:, None]
    squares += (second * second).sum(axis=0)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _trend_sizes(points: Described) -> HostArray:
    """The mean variance of each part of the trend, before it is scaled."""
    linear = [(x * x).sum(axis=0).mean() for x in points.linear]
    quadratic = [np.square((x * x).sum(axis=0)).mean() for x in points.quadratic]
    return np.maximum(linear + quadratic, 1e-200)


def fit_parameters(
    points: Described, values: HostArray, start: HostArray
) -> tuple[HostArray, float]:
    """The parameters of highest posterior density, and its log. `values` have unit variance."""
    from scipy import linalg, optimize  # SciPy is slow to import.

    count, dimension = len(values), len(points.linear[1])
    grams = [x.T @ x for x in points.linear] + [np.square(x.T @ x) for x in points.quadratic]
    trends = np.array(grams).reshape(len(grams), -1) / _trend_sizes(points)[:, None]
    usual = _usual_inverse_lengths(dimension)

    def loss(parameters: HostArray) -> tuple[float, HostArray]:
        variances = np.exp(parameters[:_PARTS])
        places = points.places * np.exp(parameters[_PARTS:, None])
        r = _distances(places, places)
        np.fill_diagonal(r, 0)
        rough = np.exp(-r)
        smooth = (1 + r + r * r / 3) * rough
        kernel = (variances[:_SMOOTH] @ trends).reshape(count, count)
        kernel += variances[_SMOOTH] * smooth + variances[_ROUGH] * rough
        kernel.flat[:: count + 1] += variances[_NOISE] + c.JITTER * variances.sum()
        root, failed = linalg.lapack.dpotrf(kernel, lower=True)
        if failed:
            return 1e10, np.zeros_like(parameters)
        weights = linalg.lapack.dpotrs(root, values, lower=True)[0]
        lower = linalg.lapack.dpotri(root, lower=True)[0]
        # The derivative of the loss by the kernel.
        pull = (lower + np.tril(lower, -1).T - np.outer(weights, weights)) / 2
        parts = np.r_[
            trends @ pull.ravel(), np.vdot(pull, smooth), np.vdot(pull, rough), pull.trace()
        ]
        by_variance = variances * (parts + c.JITTER * pull.trace())
        # And by half of each squared distance.
        pull *= -rough * (
            variances[_SMOOTH] / 3 * (1 + r) + variances[_ROUGH] / np.maximum(r, 1e-8)
        )
        np.fill_diagonal(pull, 0)
        by_length = 2 * (
            np.square(places) @ pull.sum(axis=1) - (places @ pull * places).sum(axis=1)
        )

        gaps = parameters[_PARTS:] - usual
        common = gaps[:dimension].mean()
        prior_slopes = gaps / c.LENGTH_DOUBT**2
        prior_slopes[:dimension] = (gaps[:dimension] - common) / c.LENGTH_SPREAD**2
        prior_slopes[:dimension] += common / c.LENGTH_DOUBT**2 / dimension
        total = values @ weights / 2 + np.log(root.diagonal()).sum() + gaps @ prior_slopes / 2
        return total, np.r_[by_variance, by_length + prior_slopes]

    bounds = [c.LOG_VARIANCES] * _PARTS + [c.LOG_INVERSE_LENGTHS] * len(usual)
    options = {"maxiter": c.FIT_STEPS, "maxfun": 2 * c.FIT_STEPS, "ftol": 1e-5}
    found = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return found.x, -found.fun


def revived(parameters: HostArray) -> HostArray:
    """A start for the next fit. A part that has faded has no gradient to come back by."""
    variances = parameters[:_PARTS]
    least = variances[_SMOOTH:].max() - np.r_[np.full(_SMOOTH, 3), 3, 9, 12]
    return np.r_[np.maximum(variances, least), parameters[_PARTS:]]


class _Scaled(NamedTuple):
    """A `Described`, scaled so that plain products and distances give the kernel."""

    linear: HostArray
    quadratic: list[HostArray]
    places: HostArray | None


class Process:
    """The posterior, given some values at normal scores z."""

    def __init__(
        self,
        features: Features,
        z: HostArray,
        values: HostArray,
        unit: float,
        parameters: HostArray,
    ) -> None:
        """The `parameters` are those for `values` in this `unit`."""
        from scipy import linalg

        self.features, points = features, features(z)
        variances = np.exp(parameters[:_PARTS]) * unit**2
        is_noise = (variances < _NEGLIGIBLE * unit**2) | (np.arange(_PARTS) == _NOISE)
        self.noise = variances.sum(where=is_noise) + c.JITTER * variances.sum()
        variances = variances * ~is_noise
        self.trend_variances = variances[:_SMOOTH] / _trend_sizes(points)
        self.smooth, self.rough = variances[_SMOOTH], variances[_ROUGH]
        self.inverse_lengths = np.exp(parameters[_PARTS:, None])
        self.known = self._scaled(points)

        kernel = self._kernel(self.known, self.known)
        np.fill_diagonal(kernel, self._prior_variance(self.known))
        while True:
            root, failed = linalg.lapack.dpotrf(
                kernel + self.noise * np.eye(len(kernel)), lower=True
            )
            if not failed or not np.isfinite(self.noise):
                break
            self.noise *= 10
        self.whitener = linalg.lapack.dtrtri(root, lower=True)[0]
        self.weights = linalg.lapack.dpotrs(root, values, lower=True)[0]

    def mean(self, z: HostArray) -> HostArray:
        slopes = self.known.linear @ self.weights
        means = []
        for points in self._in_blocks(z):
            mean = slopes @ points.linear
            if points.quadratic or points.places is not None:
                mean += self.weights @ self._nonlinear_kernel(self.known, points)
            means.append(mean)
        return np.concatenate(means)

    def mean_and_deviation(self, z: HostArray) -> tuple[HostArray, HostArray]:
        means, variances = [], []
        for points in self._in_blocks(z):
            kernel = self._kernel(self.known, points)
            means.append(self.weights @ kernel)
            explained = self._whitened(kernel)
            variances.append(
                self._prior_variance(points) - np.einsum("ij,ij->j", explained, explained)
            )
        return np.concatenate(means), np.sqrt(np.maximum(np.concatenate(variances), 0) + self.noise)

    def covariance(self, z: HostArray) -> HostArray:
        points = self._scaled(self.features(z))
        explained = self._whitened(self._kernel(self.known, points))
        covariance = self._kernel(points, points) - explained.T @ explained
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0) + self.noise)
        return covariance

    def _whitened(self, kernel: HostArray) -> HostArray:
        from scipy.linalg import blas

        return blas.dtrmm(1.0, self.whitener, kernel.T, side=1, lower=True, trans_a=True).T

    def _in_blocks(self, z: HostArray) -> Iterator[_Scaled]:
        blocks = math.ceil(z.shape[1] * len(self.weights) / _PAIRS_AT_ONCE)
        for block in np.array_split(z.astype(float), blocks, axis=1):
            yield self._scaled(self.features(block))

    def _scaled(self, points: Described) -> _Scaled:
        of_linear, of_quadratic = np.split(self.trend_variances, [_LINEAR])
        linear = [x * v**0.5 for x, v in zip(points.linear, of_linear, strict=True) if v]
        return _Scaled(
            np.concatenate([0 * points.linear[0], *linear]),
            [x * v**0.25 for x, v in zip(points.quadratic, of_quadratic, strict=True) if v],
            points.places * self.inverse_lengths if self.smooth or self.rough else None,
        )

    def _kernel(self, first: _Scaled, second: _Scaled) -> HostArray:
        return first.linear.T @ second.linear + self._nonlinear_kernel(first, second)

    def _nonlinear_kernel(self, first: _Scaled, second: _Scaled) -> HostArray | float:
        total: HostArray | float = 0.0
        if first.places is not None and second.places is not None:
            # Matern's kernels of order 5/2 and 1/2.
            r = _distances(first.places, second.places)
            total = r * (self.smooth / 3)
            total += self.smooth
            total *= r
            total += self.smooth + self.rough
            total *= np.exp(np.negative(r, out=r), out=r)
        for ours, theirs in zip(first.quadratic, second.quadratic, strict=True):
            products = ours.T @ theirs
            total += np.square(products, out=products)
        return total

    def _prior_variance(self, points: _Scaled) -> HostArray:
        quadratic = sum(np.square((x * x).sum(axis=0)) for x in points.quadratic)
        return np.square(points.linear).sum(axis=0) + quadratic + self.smooth + self.rough
