"""Programs written against a release keep working. Each api.json is what release_api.py printed there."""

import importlib
import json

import pytest
from release_api import config_defaults, describe
from support import ROOT
from torchfade.app.files import flatten
from torchfade.app.presets import preset_names

import torchfade

RELEASES = {path.parent.name: json.loads(path.read_text()) for path in sorted(ROOT.glob("tests/release/*/api.json"))}


def each_of(part):
    return [(version, name) for version, release in RELEASES.items() for name in release[part]]


def assert_accepts_the_same_calls(now, then):
    def positional(parameters):
        return [each for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]

    assert positional(now)[: len(positional(then))] == positional(then)
    assert all(each in now for each in then)
    assert all(each[2] != "'required'" or each[1].startswith("VAR") for each in now if each not in then)


@pytest.mark.parametrize(("version", "name"), each_of("names"))
def test_a_released_name_keeps_its_module_arguments_and_fields(version, name):
    then = RELEASES[version]["names"][name]
    if then["module"] == "torchfade.sionna":
        pytest.importorskip("sionna.phy")
    thing = getattr(importlib.import_module(then["module"]), name)
    if name in RELEASES[version]["exported"]:
        assert getattr(torchfade, name) is thing and name in torchfade.__all__
    now = describe(thing)
    assert_accepts_the_same_calls(now.get("parameters", []), then.get("parameters", []))
    assert now.get("fields", [])[: len(then.get("fields", []))] == then.get("fields", [])
    assert set(then.get("properties", [])) <= set(now.get("properties", []))
    for method, parameters in then.get("methods", {}).items():
        assert_accepts_the_same_calls(now["methods"][method], parameters)


@pytest.mark.parametrize(("version", "kind"), each_of("config"))
def test_every_released_key_keeps_its_default(version, kind):
    assert flatten(RELEASES[version]["config"][kind]).items() <= flatten(config_defaults()[kind]).items()


def test_every_released_preset_remains():
    assert {name for _, name in each_of("presets")} <= set(preset_names())
