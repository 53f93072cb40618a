"""A checkpoint goes on only with the problem that wrote it."""

import functools
import os
import shutil
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._tracing.fingerprint import fingerprint
from tests.checks import assert_estimates
from tests.io import stored

DATA = Path(__file__).parents[1] / "data"
LEVEL = 2


@pytest.mark.thorough
def test_another_host_function_is_refused_and_a_count_of_calls_is_no_change(key, dtype, tmp_path):
    path, calls = tmp_path / "run", []

    def above_two(x):
        calls.append(len(x))
        return x > 2

    def run(fn, rtol):
        return mc.converge(key, mc.on_host(fn, dtype=bool), mc.Normal(), rtol=rtol, checkpoint=path)

    run(above_two, 0.05)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another function.*left as it is"):
        run(lambda x: x > 3, 0.05)
    assert path.read_bytes() == before
    finer = run(above_two, 0.02)
    assert_estimates(finer, stats.norm.sf(2))
    assert sum(calls) < finer.n + 100


def test_a_fingerprint_sees_what_a_function_reads(monkeypatch, tmp_path):
    class Model:
        def __init__(self, level):
            self.settings = {"level": np.array([level])}

        def __call__(self, x):
            return x > self.settings["level"]

    def with_attribute(level):
        def fn(x):
            return x > fn.level

        fn.level = level
        return fn

    def module(level):
        settings = types.ModuleType("settings")
        settings.level = level
        return settings

    makers = [
        lambda level: lambda x: x > level,
        lambda level: lambda x, level=level: x > level,
        lambda level: functools.partial(np.less, level),
        lambda level: Model(level),
        lambda level: Model(level).__call__,
        lambda level: stats.norm(level).cdf,
        lambda level: np.vectorize(lambda x: x > level),
        with_attribute,
        lambda level: functools.partial(
            lambda x, settings: x > settings.level, settings=module(level)
        ),
    ]
    for make in makers:
        assert fingerprint([make(2)]) == fingerprint([make(2)]) != fingerprint([make(3)])

    def imports(x):
        from levels import LEVEL

        return x > LEVEL

    readers = lambda x: [(lambda: x > LEVEL)()], imports, lambda x: x > float(os.getenv("LEVEL"))
    (tmp_path / "levels.py").write_text("LEVEL = 2")
    monkeypatch.syspath_prepend(tmp_path)
    before = [fingerprint([fn]) for fn in readers]
    assert before == [fingerprint([fn]) for fn in readers]
    monkeypatch.setitem(globals(), "LEVEL", 3)
    monkeypatch.setattr("levels.LEVEL", 3)
    monkeypatch.setenv("LEVEL", "3")
    assert all(fingerprint([fn]) != old for fn, old in zip(readers, before, strict=True))


@pytest.mark.thorough
@pytest.mark.parametrize("name", stored.RUNS)
def test_checkpoints_of_every_version_go_on(name, tmp_path):
    path = shutil.copy(DATA / f"{name}.jaxmc", tmp_path)
    run, exact = stored.RUNS[name]
    earlier, resumed = mc.load(path), run(path, 0.4)
    assert_estimates(resumed, exact)
    assert resumed.n > earlier.n and earlier.value in resumed.history.value


@pytest.mark.thorough
def test_an_old_checkpoint_of_another_host_function_is_refused(tmp_path):
    path, other = shutil.copy(DATA / "host-1.jaxmc", tmp_path), mc.on_host(stored.above, dtype=bool)
    with pytest.raises(ValueError, match="another function"):
        mc.converge(jax.random.key(0), other, mc.Normal(), args=(4,), checkpoint=path)


@pytest.mark.thorough
def test_a_wrapped_law_that_differs_only_in_a_rare_case_is_refused(key, tmp_path):
    class Contaminated:
        share = 1e-3

        def sample(self, key):
            return 1.0 + 100 * jax.random.bernoulli(key, self.share)

        def log_prob(self, x):
            raise NotImplementedError

    law, path = Contaminated(), tmp_path / "run"
    mc.converge(key, abs, law, rtol=0.01, checkpoint=path)
    law.share = 2e-3
    with pytest.raises(ValueError, match="another function or distribution"):
        mc.converge(key, abs, law, rtol=0.01, checkpoint=path)
