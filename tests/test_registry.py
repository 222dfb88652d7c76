import os

import pytest

import jrcup_framework as jf
from helpers import jrcup, json_lines, python
from jrcup_framework.registry import REGISTRY

PLUGIN = """
import jrcup_framework as jf

class Mine(jf.ChannelEstimator):
    "Finds nothing."
    def estimate(self, link):
        return []

@jf.hookimpl
def jrcup_components():
    return {NAME: Mine}
"""


@pytest.fixture(autouse=True)
def restored_registry():
    before = dict(REGISTRY.entries())
    yield
    REGISTRY.entries().clear()
    REGISTRY.entries().update(before)


def installed(folder, target="", **modules):
    """The environment of a process that finds each module as a distribution with an entry point."""
    for name, source in modules.items():
        (folder / f"{name}.py").write_text(source)
        (info := folder / f"{name}-1.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[jrcup]\n{name} = {name}{target}\n")
    return os.environ | {"PYTHONPATH": str(folder)}


def test_unknown_names_and_options_list_near_matches():
    with pytest.raises(jf.InputError, match="did you mean 'tensor-esprit'"):
        jf.PipelineBuilder().estimator("tensor_esprit")
    with pytest.raises(jf.InputError, match="did you mean 'refinements'"):
        jf.PipelineBuilder().localizer("grid-search", refinement=3)
    with pytest.raises(jf.InputError, match="among the localizers"):
        jf.PipelineBuilder().estimator("grid-search")


def test_a_clash_names_both_origins():
    class Mine(jf.ChannelEstimator):
        def estimate(self, link):
            return []

    with pytest.raises(jf.InputError, match=r"jrcup-framework .*Somp.* and test_registry.*Mine"):
        jf.register("somp")(Mine)
    jf.register("mine")(Mine)
    assert isinstance(jf.create("estimator", "mine"), Mine)


def test_an_unfinished_class_is_refused():
    with pytest.raises(jf.InputError, match=r"must define refine\(\)"):
        jf.register("mine")(type("Mine", (jf.Refiner,), {}))


def test_a_broken_plugin_is_reported_and_the_rest_load(tmp_path):
    environment = installed(tmp_path, broken="raise OSError('no licence')", good="NAME = 'mine'" + PLUGIN)
    result = jrcup("plugins", "--json", env=environment)
    entries = {(entry["kind"], entry["name"]): entry for entry in json_lines(result.stdout)}
    assert result.returncode == 0
    assert "broken" in result.stderr and "no licence" in result.stderr
    assert entries["estimator", "mine"]["summary"] == "Finds nothing."
    assert entries["refiner", "trust-region-ls"]["options"] == {"max_iterations": 40}


def test_installed_plugins_that_clash_are_an_error(tmp_path):
    environment = installed(tmp_path, one="NAME = 'mine'" + PLUGIN, other="NAME = 'mine'" + PLUGIN)
    result = python("-c", "import jrcup_framework as jf; jf.create('estimator', 'mine')", env=environment)
    assert "InputError" in result.stderr and "one.Mine" in result.stderr and "other.Mine" in result.stderr


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("NAME = 'mine'" + PLUGIN.replace("@jf.hookimpl", ""), "", "put @jf.hookimpl before it"),
        ("NAME = 'mine'" + PLUGIN, ":jrcup_components", "name the module mine instead"),
        ("", "", "it offers nothing"),
    ],
    ids=["unmarked hook", "entry point of the hook", "empty module"],
)
def test_a_mistake_in_a_plugin_is_reported(tmp_path, source, target, message):
    result = jrcup("plugins", env=installed(tmp_path, target, mine=source))
    assert result.returncode == 0 and message in result.stderr


def test_a_built_ins_name_is_taken():
    class Mine(jf.Localizer):
        def localize(self, capture, estimates):
            return jf.Fix.failed("mine")

    with pytest.raises(jf.InputError, match="rename one"):
        jf.register("joint-fit")(Mine)
