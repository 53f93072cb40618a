"""The table of stored names fits the code, and covers it."""

import dataclasses

import pytest

import jaxmc as mc
from jaxmc._backend.pytrees import static_fields
from jaxmc._controls.base import BaseControl
from jaxmc._io import archive
from jaxmc._io.migrations import MIGRATIONS
from jaxmc._io.schema import STORED, STORED_NAMES, ByFields
from jaxmc._points.user_defined import TracedPoints
from jaxmc._runs.identity import HASHED_FIELDS


def fields_of(cls):
    return cls._fields if issubclass(cls, tuple) else [f.name for f in dataclasses.fields(cls)]


def descendants(base):
    return [cls for child in base.__subclasses__() for cls in (child, *descendants(child))]


def test_each_entry_has_all_the_fields_of_its_class():
    for name, entry in STORED.items():
        if isinstance(entry, ByFields):
            assert sorted(entry.fields) == sorted(fields_of(entry.cls)), name
    for cls, fields in HASHED_FIELDS.items():
        derived = {"_rotation"} if cls is mc.BrownianMotion else set()
        assert set(fields) == set(fields_of(cls)) - set(static_fields(cls)) - derived, cls


def test_every_law_point_set_and_control_is_stored_or_known_not_to_be():
    classes = {
        cls for base in (mc.Distribution, mc.Points, BaseControl) for cls in descendants(base)
    }
    own = {c for c in classes if c.__module__.startswith("jaxmc.") and dataclasses.is_dataclass(c)}
    left_out = {cls.__name__ for cls in own - set(STORED_NAMES) - set(HASHED_FIELDS)}
    assert left_out == {"NormalScoreTarget", "StoredDraws", TracedPoints.__name__}


def test_every_older_version_has_a_migration():
    assert list(MIGRATIONS) == list(range(1, archive.VERSION))


def test_a_file_outlives_the_name_of_a_class(tmp_path, monkeypatch):
    @dataclasses.dataclass
    class Renamed:
        rate: float

    mc.save(tmp_path / "law", mc.Exponential(2))
    monkeypatch.setitem(STORED, "Exponential", ByFields(Renamed, ("rate",)))
    assert mc.load(tmp_path / "law") == Renamed(2)
    with pytest.raises(TypeError, match="cannot store the Renamed"):
        mc.save(tmp_path / "other", Renamed(2))
