"""Describes the public interface as plain data. Run against a release, it prints that release's api.json."""

import dataclasses
import importlib
import inspect
import json


def _parameters(function):
    described = []
    for each in inspect.signature(function).parameters.values():
        default = "required" if each.default is each.empty else "function" if callable(each.default) else each.default
        described.append(
            [each.name, each.kind.name, "own type" if dataclasses.is_dataclass(default) else repr(default)]
        )
    return described


def describe(thing):
    if not inspect.isclass(thing):
        return {"module": thing.__module__, "parameters": _parameters(thing)}
    if issubclass(thing, Warning):
        return {"module": thing.__module__}
    own = [base for base in thing.__mro__ if base.__module__.startswith("torchfade")]
    members = {name: getattr(thing, name) for base in own for name in vars(base) if not name.startswith("_")}
    return {
        "module": thing.__module__,
        "parameters": _parameters(thing),
        "fields": [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else [],
        "methods": {name: _parameters(each) for name, each in sorted(members.items()) if inspect.isfunction(each)},
        "properties": sorted(name for name, each in members.items() if isinstance(each, property)),
    }


def config_defaults():
    from omegaconf import OmegaConf
    from torchfade.app.config import CHANNELS, Config

    return {
        kind: OmegaConf.to_container(OmegaConf.structured(Config(channel=schema())), resolve=True)
        for kind, schema in CHANNELS.items()
    }


# What the manual or a result hands to users, beside the exported names.
REACHABLE = {
    "app.script": "compose run",
    "channels.base": "Channel",
    "channels.gains": "Gains",
    "channels.law": "PowerLaw",
    "channels.lognormal": "NormalChannel",
    "estimators.failures": "Availability",
    "estimators.results": "Estimate Tally",
    "loading": "SavedResult",
    "methods.base": "Cost Method Outcome",
    "methods.options": "Effort Options",
    "methods.registry": "register names",
    "methods.sampling": "Sampler SamplingMethod",
    "methods.weighted": "tally_of weighted_estimate",
    "problem": "Problem RunProblem",
    "results": "Result",
    "sionna": "ErrorRates FadingModel FlatFadingModel measure_error_curve rare_error_rate",
    "traces.blocks": "Interval",
    "traces.forecast": "Forecast",
    "traces.measuring": "Measurement",
    "traces.options": "ReadOptions",
    "traces.timing": "Irregularities",
}

if __name__ == "__main__":
    from torchfade.app.presets import preset_names

    import torchfade
    from torchfade import plots

    things = {name: describe(getattr(torchfade, name)) for name in torchfade.__all__}
    drawing = " ".join(name for name in plots.__all__ if callable(getattr(plots, name)))
    for place, listed in {**REACHABLE, "plots": drawing}.items():
        module = importlib.import_module(f"torchfade.{place}")
        things |= {name: {**describe(getattr(module, name)), "module": module.__name__} for name in listed.split()}
    names = ",\n".join(f"  {json.dumps(name)}: {json.dumps(thing)}" for name, thing in things.items())
    config = ",\n".join(f"  {json.dumps(kind)}: {json.dumps(keys)}" for kind, keys in config_defaults().items())
    print(f'{{\n "exported": {json.dumps(torchfade.__all__)},\n "presets": {json.dumps(preset_names())},')
    print(f' "names": {{\n{names}\n }},\n "config": {{\n{config}\n }}\n}}')
