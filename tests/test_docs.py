import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jrcup_framework as jf
from helpers import ROOT, python
from jrcup_framework.options import option_keys

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_code_on_each_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    result = python("page.py", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("jrcup "):
            subprocess.run(line, shell=True, check=True, cwd=tmp_path, env=os.environ | {"PATH": path})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_components_page_matches_the_registry():
    documented = {}
    for section in (ROOT / "docs/components.md").read_text("utf-8").split("\n## ")[1:]:
        for name, second in re.findall(r"^\| `(.+?)` \|(.*?)\|", section, re.MULTILINE):
            documented[section.lower()[:4], name] = set(re.findall(r"[\w-]+", second))
    registered = {}
    for entry in (entry for entry in jf.registered() if entry.origin.startswith("jrcup-framework")):
        keys = {} if entry.kind == "pipeline" else option_keys(entry.factory)
        stages = jf.pipeline(entry.name).stage_names if entry.kind == "pipeline" else ()
        common = {"receiver", "values"} if entry.kind == "effect" else set()
        registered[entry.kind[:4], entry.name] = {*keys, *keys.values(), *stages} - common
    assert documented == registered


def test_the_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "docs/scripts/reference.py"))
    assert script["page"]() == script["PAGE"].read_text("utf-8"), "run python docs/scripts/reference.py"


def test_every_scenario_key_is_documented():
    text = (ROOT / "docs/data.md").read_text("utf-8").partition("## Scenario files")[2]
    assert [key for key in option_keys(jf.Scenario).values() if f"`{key}`" not in text] == []


@pytest.mark.parametrize(
    ("script", "says"),
    [("compose_pipeline.py", "ok: the UE"), ("register_estimator.py", "mine"), ("register_effect.py", "\naware: ok")],
)
@pytest.mark.slow
def test_the_examples_run(script, says, tmp_path):
    result = python(ROOT / "examples" / script, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert says in result.stdout


@pytest.mark.slow
def test_a_short_tracker_passes_the_checker_and_meets_ours(tmp_path):
    result = python(script := ROOT / "examples/kalman_tracker.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    errors = {name: float(error) for name, error in re.findall(r"auto \+ (\w+) +([\d.]+)", result.stdout)}
    assert errors["smoother"] < errors["filter"] < errors["kalman"] < 0.03
    assert len(script.read_text("utf-8").splitlines()) <= 60


@pytest.mark.slow
def test_a_short_near_field_estimator_passes_the_checker_and_meets_the_baselines(tmp_path):
    script = ROOT / "examples/near_field_estimator.py"
    assert len(script.read_text("utf-8").splitlines()) <= 60
    assert (result := python(script, cwd=tmp_path)).returncode == 0, result.stderr
    curves = pd.read_csv(tmp_path / "near_field.csv")
    assert (curves["focus_rmse"] < 1.2 * curves["nomp_rmse"]).all() and not curves["focus_failure_rate"].any()
