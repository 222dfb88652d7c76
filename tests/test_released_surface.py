"""A program written against a release keeps working. Add to `stored`; never change it."""

import json
from importlib import import_module
from pathlib import Path

import pytest

from surface import surface

RELEASES = {
    commit: json.loads((Path(__file__).with_name("stored") / f"surface_{commit}.json").read_text("utf-8"))
    for commit in ("7aa95a2", "ceb55da", "027d90e")
}
NOW = surface()


def each(section):
    return [(commit, name) for commit, released in RELEASES.items() for name in released[section]]


def accepts_the_same_calls(old, new):
    if old is None:
        return True
    positional = [argument[:2] for argument in old if argument[1].startswith("POSITIONAL")]
    now = {name: (kind, default) for name, kind, default in new}
    return (
        [argument[:2] for argument in new[: len(positional)]] == positional
        and all(
            name in now and now[name][0] == kind and default in ("required", now[name][1])
            for name, kind, default in old
        )
        and all(default != "required" or [name, kind, default] in old for name, kind, default in new)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "2"]], True),
        ([["b", "POSITIONAL_OR_KEYWORD", "2"], ["a", "POSITIONAL_OR_KEYWORD", "1"]], False),
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "required"]], False),
        ([["a", "POSITIONAL_OR_KEYWORD", "3"]], False),
        ([], False),
    ],
)
def test_a_break_would_be_noticed(new, accepted):
    assert accepts_the_same_calls([["a", "POSITIONAL_OR_KEYWORD", "1"]], new) == accepted


@pytest.mark.parametrize(("commit", "path"), each("names"))
def test_names_arguments_and_members(commit, path):
    old, new = RELEASES[commit]["names"][path], NOW["names"][path]
    assert accepts_the_same_calls(old.get("arguments"), new.get("arguments"))
    for member, arguments in old.get("members", {}).items():
        assert accepts_the_same_calls(arguments, new["members"][member]), member
    if "home" in old:
        module, name = path.split(":")
        assert getattr(import_module(old["home"]), name) is getattr(import_module(module), name)


@pytest.mark.parametrize(("commit", "name"), each("registered"))
def test_registered_names_and_options(commit, name):
    old, new = RELEASES[commit]["registered"][name], NOW["registered"][name]
    # `auto` promises the best that we have, and not its stages. The others are methods.
    assert name == "pipeline:auto" or old.get("stages") == new.get("stages")
    assert accepts_the_same_calls(old.get("arguments"), new.get("arguments"))
    assert old.get("keys", {}).items() <= new.get("keys", {}).items()


@pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)
def test_scenario_keys_and_flags(released):
    assert released["scenario keys"].items() <= NOW["scenario keys"].items()
    for command, flags in released["flags"].items():
        assert flags.keys() <= NOW["flags"][command].keys()
        assert all(flags.get(flag) for flag, required in NOW["flags"][command].items() if required)
