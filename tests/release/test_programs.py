"""Programs written against release 0.1.0 keep working. api.json is what release_api.py printed there."""

import importlib
import json

import pytest
from release_api import config_defaults, describe
from support import ROOT

import torchfade
from torchfade.app.files import flatten
from torchfade.app.presets import preset_names

RELEASE = json.loads((ROOT / "tests" / "release" / "api.json").read_text())


def assert_accepts_the_same_calls(now, then):
    def positional(parameters):
        return [each for each in parameters if each[1] == "POSITIONAL_OR_KEYWORD"]

    assert positional(now)[: len(positional(then))] == positional(then)
    assert all(each in now for each in then)
    assert all(each[2] != "'required'" or each[1].startswith("VAR") for each in now if each not in then)


@pytest.mark.parametrize("name", RELEASE["names"])
def test_a_released_name_keeps_its_module_arguments_and_fields(name):
    then = RELEASE["names"][name]
    if then["module"] == "torchfade.sionna":
        pytest.importorskip("sionna.phy")
    thing = getattr(importlib.import_module(then["module"]), name)
    if name in RELEASE["exported"]:
        assert getattr(torchfade, name) is thing and name in torchfade.__all__
    now = describe(thing)
    assert_accepts_the_same_calls(now.get("parameters", []), then.get("parameters", []))
    assert now.get("fields", [])[: len(then.get("fields", []))] == then.get("fields", [])
    assert set(then.get("properties", [])) <= set(now.get("properties", []))
    for method, parameters in then.get("methods", {}).items():
        assert_accepts_the_same_calls(now["methods"][method], parameters)


@pytest.mark.parametrize("kind", RELEASE["config"])
def test_every_released_key_keeps_its_default(kind):
    assert flatten(RELEASE["config"][kind]).items() <= flatten(config_defaults()[kind]).items()


def test_every_released_preset_remains():
    assert set(RELEASE["presets"]) <= set(preset_names())
