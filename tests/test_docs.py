import ast
import inspect
import os
import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import nbformat
import pandas as pd
import pytest

import jrcup_framework as jf
import tutorials
from helpers import ROOT, python
from jrcup_framework.options import option_keys

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_CODE = [
    page for page in PAGES if page not in tutorials.TUTORIALS and page.name not in ("index.md", "CONTRIBUTING.md")
]
RELEASED = sorted((ROOT / "tests/stored").glob("manual_*/*.md"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def commands_of(page):
    return [line for line in "".join(blocks(page, "sh")).splitlines() if line.startswith("jrcup ")]


def run_commands(page, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for line in (commands := commands_of(page)):
        subprocess.run(line, shell=True, check=True, cwd=folder, env=os.environ | {"PATH": path})
    return commands


def program_of(page):
    return {*blocks(page, "python"), *commands_of(page)}


def run_page(page, folder):
    if code := blocks(page, "python"):
        (folder / "page.py").write_text("\n".join(code), "utf-8")
        result = python("page.py", cwd=folder)
        assert (result.returncode, result.stderr) == (0, "")
    assert run_commands(page, folder) or code


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_CODE, ids=name_of)
def test_each_page_has_an_example_that_runs(page, tmp_path):
    run_page(page, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", RELEASED, ids=name_of)
def test_each_program_of_the_released_manual_runs(page, tmp_path):
    """One that today's manual still shows is run there."""
    if not any(program_of(page) <= program_of(today) for today in [*WITH_CODE, *tutorials.TUTORIALS]):
        run_page(page, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", tutorials.TUTORIALS, ids=name_of)
def test_each_tutorial_runs_as_a_notebook_and_draws_its_pictures(page, tmp_path):
    tutorials.run(page, tmp_path)
    run_commands(page, tmp_path)
    steps = re.split(r"^## \d", page.read_text("utf-8"), flags=re.MULTILINE)[1:]
    assert steps and all((tmp_path / tutorials.PICTURE.search(step)[1]).exists() for step in steps)


@pytest.mark.parametrize("page", tutorials.TUTORIALS, ids=name_of)
def test_each_notebook_is_that_of_its_page(page):
    stored, made = nbformat.read(page.with_suffix(".ipynb"), 4), tutorials.notebook_of(page)
    assert stored.cells == made.cells, "run python docs/scripts/tutorials.py"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        other = page.parent / (target or page.name)
        assert other.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", other.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_components_page_matches_the_registry():
    documented = {}
    for section in (ROOT / "docs/reference/components.md").read_text("utf-8").split("\n## ")[1:]:
        for name, second in re.findall(r"^\| `(.+?)` \|(.*?)\|", section, re.MULTILINE):
            documented[section.lower()[:4], name] = set(re.findall(r"[\w-]+", second))
    registered = {}
    for entry in (entry for entry in jf.registered() if entry.origin.startswith("jrcup-framework")):
        keys = {} if entry.kind == "pipeline" else option_keys(entry.factory)
        stages = jf.pipeline(entry.name).stage_names if entry.kind == "pipeline" else ()
        common = {"receiver", "values"} if entry.kind == "effect" else set()
        registered[entry.kind[:4], entry.name] = {*keys, *keys.values(), *stages} - common
    assert documented == registered


def public_members():
    """Each public name and member, with whether it has a docstring. Tables of indices are left out."""
    modules = jf, jf.model, jf.toolkit, jf.testing
    for value in {
        inspect.unwrap(own) for module in modules for name in module.__all__ if callable(own := getattr(module, name))
    }:
        if inspect.isclass(value) or inspect.isfunction(value):
            node = ast.parse(inspect.getsource(value)).body[0]
            yield node.name, bool(ast.get_docstring(node))
            for member, following in pairwise([*node.body, None] if inspect.isclass(value) else []):
                if isinstance(member, ast.FunctionDef):
                    yield f"{node.name}.{member.name}", bool(ast.get_docstring(member))
                elif isinstance(member, ast.AnnAssign) and not member.target.id.isupper():
                    yield f"{node.name}.{member.target.id}", isinstance(following, ast.Expr)


def test_every_public_name_has_a_docstring_of_its_own():
    members = dict(public_members())
    assert {"Scenario.carrier", "Fix.seconds", "compare", "direction_scan"} <= members.keys()
    assert [name for name, is_described in members.items() if not is_described and "._" not in name] == []


def test_every_scenario_key_is_documented():
    text = (ROOT / "docs/reference/files.md").read_text("utf-8").partition("## Scenario files")[2]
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
