import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import jaxmc as mc

ROOT = Path(__file__).parent.parent
PAGES = {
    page: page.read_text("utf-8")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}
BLOCKS = {page.name: re.findall(r"```python\n(.*?)```", text, re.S) for page, text in PAGES.items()}
MODULES = mc, mc.mcmc, mc.classic, mc.plot
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
RESULTS = (
    mc.Estimate,
    mc.Events,
    mc.SobolIndices,
    mc.Tuned,
    mc.TunedFamily,
    mc.Comparison,
    mc.mcmc.Chains,
    mc.mcmc.Annealed,
)
TAKE_NO_ARGUMENTS = mc.Distribution, mc.Points, mc.Simulation, mc.Status, mc.ReliabilityWarning


@pytest.mark.thorough
@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_the_code_in_the_docs_runs_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if any("import numpyro" in block for block in BLOCKS[page]):
        pytest.importorskip("numpyro")
    names = {"__name__": "__main__"}
    exec("\n".join(BLOCKS[page]), names)
    assert names["mc"] is mc


def names_under(heading, docstring):
    section = re.search(rf"^{heading}:\n((?: .*\n?)+)", docstring, re.M)
    entries = re.findall(r"^    (\w[\w, ]*): \S", section[1], re.M) if section else []
    return {name for entry in entries for name in entry.split(", ")}


def gaps_in_help(public, needs_example=True):
    """What the docstring lacks. A dataclass makes up one of its own, which lacks everything."""
    docstring = inspect.cleandoc(public.__doc__ or "")
    gaps = ["Example"] * (needs_example and "Example:\n    >>> " not in docstring)
    if inspect.isfunction(public) and "\nReturns:\n    " not in docstring:
        gaps.append("Returns")
    if public in TAKE_NO_ARGUMENTS:
        return gaps
    arguments = {name for name in inspect.signature(public).parameters if name[0] != "_"} - {"self"}
    described = names_under("Attributes" if public in RESULTS else "Args", docstring)
    return gaps + sorted(arguments ^ described)


def test_help_has_the_arguments_the_result_and_an_example_of_every_public_name():
    gaps = {name: gaps_in_help(public) for name, public in PUBLIC.items()}
    for name, public in PUBLIC.items():
        for method, function in inspect.getmembers(public, inspect.isfunction):
            if method[0] != "_" and function.__module__.startswith("jaxmc"):
                gaps[f"{name}.{method}"] = gaps_in_help(function, needs_example=False)
    assert not {name: found for name, found in gaps.items() if found}


def test_that_check_fails_on_a_dataclass_without_a_docstring():
    assert gaps_in_help(dataclasses.make_dataclass("Bare", ["loc"])) == ["Example", "loc"]


@pytest.mark.thorough
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_in_a_docstring(name):
    matplotlib.use("Agg")
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"__name__": "__main__"}, name, "", 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted and not failed


def test_every_name_and_flag_is_in_the_manual_and_every_link_leads_somewhere():
    for page, names in (
        ("api.md", [name.rpartition(".")[2] for name in PUBLIC]),
        ("errors.md", mc.Status.__members__),
    ):
        assert not [
            name
            for name in names
            if not re.search(rf"`(\w+\.)?{name}\b", PAGES[ROOT / "docs" / page])
        ]
    reference = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^::: jaxmc\.(\w+)$", reference, re.M)) == sorted(mc.__all__)
    for page, text in PAGES.items():
        for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
            assert (page.parent / link).exists(), (page.name, link)


def test_importing_changes_nothing_and_needs_no_extra():
    program = """
import os, sys, jax, optax
before = dict(os.environ), dict(jax.config.values)
import jaxmc
assert before == (dict(os.environ), dict(jax.config.values))
slow = {"matplotlib", "tqdm", "numpyro", "distrax", "equinox", "scipy.special"}
assert not slow & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # This raises if a backend has started.
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
