"""Bringing the objects in an older file up to the present format, one version at a time."""

from collections.abc import Callable, Iterable
from typing import Any

from .._distributions.base.distribution import Distribution
from .._distributions.combinators.affine import Affine
from .archive import VERSION

Fields = dict[str, Any]
Migration = Callable[[str, Fields], tuple[str, Fields]]
"""From the stored name and fields of one object to those that the next version would store."""


def _from_version_1(name: str, fields: Fields) -> tuple[str, Fields]:
    """Version 2 keeps what rounding takes from a probability near 1."""
    if name in ("Bernoulli", "Binomial", "Geometric", "NegativeBinomial"):
        return name, fields | {"_excess": None}
    return name, fields


def _from_version_2(name: str, fields: Fields) -> tuple[str, Fields]:
    """Version 3 says more of a design point."""
    if name in ("Estimate", "QuantileEstimate"):
        return name, fields | {"reliability_index": None, "importance_factors": None}
    return name, fields


def _from_version_3(name: str, fields: Fields) -> tuple[str, Fields]:
    """Version 4 only adds classes: posteriors, and transport maps."""
    return name, fields


def _from_version_4(name: str, fields: Fields) -> tuple[str, Fields]:
    """Version 5 has the t copula, the levels of a multilevel run, and flags for each value."""
    if name == "Joint":
        return name, fields | {"df": None}
    if name in ("Estimate", "QuantileEstimate"):
        return name, fields | {"levels": None, "_own_flags": None}
    return name, fields


def _from_version_5(name: str, fields: Fields) -> tuple[str, Fields]:
    """Version 6 has more proposals, families and trained controls."""
    if name == "Control":
        return name, fields | {"_parameters": None}
    return name, fields | {"tilts": None} if name == "Component" else fields


def _from_version_6(name: str, fields: Fields) -> tuple[str, Fields]:
    """Version 7 has the links between estimates, and a target with a user's start."""
    if name in ("Estimate", "QuantileEstimate"):
        return name, fields | {"_keys": None, "_links": None}
    return name, fields


MIGRATIONS: dict[int, Migration] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
    5: _from_version_5,
    6: _from_version_6,
}


def migrated(name: str, fields: Fields, version: int) -> tuple[str, Fields]:
    """The stored name and fields of an object from a file of that version, as they are now."""
    for older in range(version, VERSION):
        name, fields = MIGRATIONS[older](name, fields)
    return name, fields


def has_changed_since(version: int, laws: Iterable[Distribution], calls_host: bool) -> bool:
    """Whether the same call had other code and numbers in a checkpoint of that version."""
    has_new_numbers = (
        isinstance(x, Affine) or getattr(x, "_excess", None) is not None for x in laws
    )
    return version == 1 and (calls_host or any(has_new_numbers))
