"""A slow function on the host: executors, the log, and failures."""

import json
import math
import multiprocessing
import shutil
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._tracing.host_log import EvaluationLog
from jaxmc._tracing.simulator import Simulator
from tests.checks import assert_estimates

X = np.linspace(0, 1, 11)
# At most this many logged draws of a batch are evaluated again.
CHECKS = 4


def simulator(fn, log=None, batched=False, executor=None, shape=(), kind=float, version=None):
    kind = np.dtype(kind)
    opened = log and EvaluationLog(log, fn, shape, kind, version)
    return Simulator(fn, shape, kind, batched, executor, opened)


def counting(fn, fails_above=np.inf):
    calls = []

    def model(x, *args):
        if np.any(np.asarray(jax.tree.leaves(x)[0]) > fails_above):
            raise ArithmeticError("no mesh")
        calls.append(np.size(jax.tree.leaves(x)[0]))
        return fn(x, *args)

    return model, calls


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (101, {}),
        pytest.param(101, {"chunk_size": 30}, marks=pytest.mark.thorough),
        pytest.param(303, {"points": mc.Sobol(3)}, marks=pytest.mark.thorough),
    ],
)
def test_no_call_is_spent_on_padding(key, n, options):
    model, calls = counting(np.cos)
    estimate = mc.estimate(key, mc.on_host(model), mc.Normal(), n, **options)
    assert sum(calls) == estimate.n <= n
    traced = mc.estimate(key, jax.numpy.cos, mc.Normal(), n, **options)
    np.testing.assert_allclose(estimate.value, traced.value, rtol=1e-5)
    calls.clear()
    kept = mc.simulate(key, mc.on_host(model), mc.Normal(), 101)
    np.testing.assert_allclose(kept.values, np.cos(mc.Normal().sample(key, 101)), atol=1e-5)
    assert sum(calls) == 101


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("dist", "options", "n"),
    [
        (mc.Normal(), {"proposal": mc.Uniform(-7, 7)}, 101),
        (mc.Gamma(0.02, 1), {}, 101),
        (mc.Uniform(0, 1), {"proposal": mc.Beta(1, 0.8)}, 2000),
        (mc.Unnormalized(lambda x: -x * x), {"proposal": mc.Normal()}, 101),
    ],
    ids=["uncovered", "underflow", "edges", "pilot"],
)
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
@pytest.mark.sweep
def test_n_bounds_the_calls_of_the_probes_too(key, dist, options, n):
    model, calls = counting(np.cos)
    assert 0.8 * n < mc.estimate(key, mc.on_host(model), dist, n, **options).n < sum(calls) <= n
    calls.clear()
    assert 0.8 * n < mc.simulate(key, mc.on_host(model), dist, n, **options).n <= sum(calls) <= n


@pytest.mark.thorough
def test_the_few_probes_of_the_host_still_find_a_bias(key):
    with pytest.warns(mc.ReliabilityWarning, match="UNCOVERED"):
        f = mc.on_host(lambda x: np.exp(x) * (x > 3))
        mc.estimate(key, f, mc.Normal(), 5000, proposal=mc.Uniform(-5, 4))
    with pytest.warns(mc.ReliabilityWarning, match="UNDERFLOW"):
        f = mc.on_host(lambda x: (1 - x) ** -0.45)
        mc.estimate(key, f, mc.Uniform(0, 1), 2**22, points=mc.Sobol())


def test_an_executor_runs_draws_at_once():
    meeting = threading.Barrier(3, timeout=30)
    with ThreadPoolExecutor(3) as pool:
        values = simulator(lambda x: x + 0 * meeting.wait(), executor=pool)(X[:9], ())
        np.testing.assert_array_equal(values, X[:9])
        many = np.arange(1000.0)
        np.testing.assert_array_equal(simulator(abs, None, True, pool)(-many, ()), many)


@pytest.mark.thorough
def test_a_pool_of_processes(key):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        f = mc.on_host(math.cos, batched=False, executor=pool)
        assert_estimates(mc.estimate(key, f, mc.Normal(), 301), np.exp(-0.5))
        with pytest.raises(RuntimeError, match=r"ValueError.* at x = -"):
            mc.estimate(key, mc.on_host(math.log, batched=False, executor=pool), mc.Normal(), 301)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster(key, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        f = mc.on_host(np.cos, executor=client.get_executor(), log=tmp_path / "log")
        assert_estimates(mc.estimate(key, f, mc.Normal(), 301), np.exp(-0.5))
        with pytest.raises(RuntimeError, match=r"ValueError.* at x = -"):
            simulator(math.log, executor=client.get_executor())(X - 0.55, ())
        outage, started = tmp_path / "outage", tmp_path / "started"
        outage.touch()
        started.mkdir()

        def flaky(x):
            if x == 0 and outage.exists():
                raise OSError("no licence")
            (started / str(x)).touch()
            time.sleep(0.2)
            return x

        run = simulator(flaky, tmp_path / "flaky", executor=client.get_executor(), version=1)
        with pytest.raises(RuntimeError, match="no licence"):
            run(X, ())
        assert (
            0 < (tmp_path / "flaky").read_text().count('"x"') == len(list(started.iterdir())) < 10
        )
        outage.unlink()
        np.testing.assert_array_equal(run(X, ()), X)
        with pytest.raises(TypeError, match="get_executor"):
            mc.on_host(np.cos, executor=client)
    assert len((tmp_path / "log").read_text().splitlines()) == 302


def test_a_log_that_is_cut_anywhere_loses_one_line_at_most(tmp_path):
    path = tmp_path / "log"
    simulator(np.sin, path)(X[:3], ())
    whole = path.read_bytes()
    for size in [*range(30), *range(len(whole) - 120, len(whole) + 1)]:
        path.write_bytes(whole[:size])
        kept = max(whole[: size + 1].count(b"\n") - 1, 0)
        for _ in range(2):
            np.testing.assert_array_equal(simulator(np.sin, path)(X[:3], ()), np.sin(X[:3]))
            assert path.read_bytes()[size:].count(b'"value"') == 3 - kept, size


def test_a_log_with_a_byte_order_mark_opens_and_only_a_few_draws_are_repeated(tmp_path):
    path, (model, calls) = tmp_path / "log", counting(np.sin)
    simulator(model, path)(X, ())
    path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    np.testing.assert_array_equal(simulator(model, path)(X, ()), np.sin(X))
    assert len(X) < sum(calls) <= len(X) + CHECKS


def test_a_nan_from_an_outage_is_tried_again(tmp_path):
    simulator(lambda x: np.where(x > 0.5, np.nan, x), tmp_path / "log", version="a")(X, ())
    np.testing.assert_array_equal(simulator(abs, tmp_path / "log", version="a")(X, ()), X)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("threads", [0, 2])
def test_a_failure_names_its_input_and_keeps_what_ended(tmp_path, batched, threads):
    path, x = tmp_path / "log", np.r_[X[:7], 7.25, X[7:]]
    model, calls = counting(np.sin, fails_above=1)
    with (
        ThreadPoolExecutor(2) as pool,
        pytest.raises(RuntimeError, match=r"no mesh.* at x = 7.25\.") as caught,
    ):
        simulator(model, path, batched, pool if threads else None)(x, ())
    assert isinstance(caught.value.__cause__, ArithmeticError) and sum(calls) >= 7
    mended, further = counting(np.sin)
    with pytest.raises(ValueError, match="version=0"):
        simulator(mended, path, batched)(x, ())
    np.testing.assert_array_equal(simulator(mended, path, batched, version=0)(x, ()), np.sin(x))
    assert len(x) < sum(calls) + sum(further) <= len(x) + CHECKS


def test_a_failure_comes_out_of_an_estimate_once(key, caplog):
    f = mc.on_host(counting(np.sin, fails_above=2)[0])
    with pytest.raises(RuntimeError, match=r"^on_host: `fn` raised .* at x = [23]\.") as caught:
        mc.estimate(key, f, mc.Normal(), 500)
    assert isinstance(caught.value.__cause__, ArithmeticError) and not caplog.records


def test_what_is_not_this_functions_log_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "log"
    simulator(counting(np.sin)[0], path)(X, ())
    before = path.read_bytes()
    with pytest.raises(ValueError, match="log of another function"):
        simulator(counting(np.tan)[0], path)(X, ())
    with pytest.raises(ValueError, match="another function's log"):
        mc.on_host(np.sin, shape=2, log=path)
    assert path.read_bytes() == before
    for content, message in [
        (b"x,y\n1,2\n", "not a log"),
        (before.replace(b'"version": 2', b'"version": 3'), "Upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            mc.on_host(np.sin, log=path)
        assert path.read_bytes() == content


def test_named_draws_arguments_and_awkward_values_come_back_exactly(tmp_path):
    def fn(x, scale):
        return np.stack([scale * x["a"] + 1j / 3, np.where(x["b"][:, 0], np.inf, -np.inf)], axis=1)

    x = {"a": X.astype(np.float32), "b": np.arange(22).reshape(11, 2) % 3}
    for scale, expected in [(0.1, 11), (0.2, 11), (0.1, 0)]:
        model, calls = counting(fn)
        run = simulator(model, tmp_path / "log", True, shape=(2,), kind=complex)
        np.testing.assert_array_equal(run(x, (np.float64(scale),)), fn(x, np.float64(scale)))
        assert expected <= sum(calls) <= max(expected, CHECKS)
    assert json.loads((tmp_path / "log").read_text().splitlines()[1])["x"] == {"a": 0, "b": [0, 1]}


@pytest.mark.parametrize("name", ["log_1.jsonl", "log_2.jsonl"])
def test_a_log_of_every_version_opens(tmp_path, name):
    path = shutil.copy(Path(__file__).parents[1] / "data" / name, tmp_path)
    model, calls = counting(lambda x, power: x**power)
    np.testing.assert_array_equal(simulator(model, path, version=0)(X, (np.float32(1),)), X)
    assert sum(calls) <= CHECKS


@pytest.mark.thorough
def test_a_tail_probability_goes_on_after_a_crash(key, tmp_path):
    def run(most):
        calls = []

        def score(z):
            if len(calls) >= most[0]:
                raise MemoryError
            calls.extend(z)
            return z.sum(axis=1)

        f, law = mc.on_host(score, log=tmp_path / "log", version=1), mc.Normal(np.zeros(2), 1)
        most.append(next(limits))
        try:
            return mc.tail_probability(key, f, law, 4096, threshold=4), len(calls)
        except RuntimeError:
            return None, len(calls)

    limits = iter([1000, np.inf])
    (crashed, first), (estimate, second) = run([]), run([])
    assert crashed is None and first >= 1000 and first + second <= estimate.n + 2 * CHECKS
    assert_estimates(estimate, math.erfc(2) / 2)


def test_a_closed_executor_and_a_missing_return_are_explained():
    with ThreadPoolExecutor(1) as pool:
        closed = simulator(np.cos, executor=pool)
    with pytest.raises(RuntimeError, match="`with` block"):
        closed(X, ())
    with pytest.raises(ValueError, match="returned None"):
        simulator(lambda x: None)(X, ())
    with pytest.raises(TypeError, match="True or False"):
        mc.on_host(np.cos, smooth="no")
