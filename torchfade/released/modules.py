"""The modules of earlier releases, which programs import and pickles name. Each leads to the module that it became."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "app.arguments": "app.command.arguments",
    "app.board": "app.run.board",
    "app.channel_file": "app.keys.fitted_channel",
    "app.checkpoint": "app.run.checkpoint",
    "app.classical": "app.tasks.classical",
    "app.config": "app.keys.config",
    "app.context": "app.run.context",
    "app.earlier": "app.run.earlier",
    "app.errors": "app.keys.errors",
    "app.files": "app.run.folder",
    "app.job": "app.run.job",
    "app.main": "app.command.main",
    "app.painter": "app.run.painter",
    "app.presets": "app.keys.presets",
    "app.report": "app.run.report",
    "app.resumable": "app.run.resumable",
    "app.script": "app.command.script",
    "app.settings": "app.keys.settings",
    "app.slips": "app.keys.slips",
    "app.slurm": "app.sweeps.slurm",
    "app.streams": "app.command.console",
    "app.sweep": "app.sweeps.summary",
    "backward.cells": "backward.resolution",
    "channels.law": "channels.power_law",
    "channels.link": "links.link",
    "channels.modes": "links.modes",
    "channels.profiles": "links.profiles",
    "checks": "support.checks",
    "devices": "support.devices",
    "elementary": "support.elementary",
    "estimators.failures": "estimators.reliability_result",
    "estimators.sampling": "methods.options",
    "files": "support.files",
    "loading": "storage.loading",
    "methods.default_durations": "estimators.default_durations",
    "methods.onsets": "methods.fade_lengths",
    "methods.product": "slow.duplicated",
    "methods.reach": "estimators.default_durations",
    "methods.rounds": "methods.sampling.workers",
    "methods.table": "methods.registry",
    "methods.weighted": "methods.sampling.weighted",
    "numerics": "support.numerics",
    "simulation.blocks": "simulation.walker",
    "simulation.streams": "simulation.continuation",
    "slots": "support.slots",
    "traces.blocks": "traces.fades.bootstrap",
    "traces.channel_file": "storage.channel_file",
    "traces.fit": "traces.analysis",
    "traces.fitting": "traces.model.parameters",
    "traces.forecast": "traces.model.forecast",
    "traces.law": "traces.model.shape",
    "traces.measuring": "traces.fades.measuring",
    "traces.motion": "traces.model.motion",
    "traces.reading.arrays": "traces.formats.arrays",
    "traces.reading.cells": "traces.formats.numbers",
    "traces.reading.clock": "traces.columns.clock",
    "traces.reading.dates": "traces.columns.dates",
    "traces.reading.formats": "traces.formats",
    "traces.reading.links": "traces.columns.labels",
    "traces.reading.roles": "traces.columns.roles",
    "traces.reading.table": "traces.formats.table",
    "traces.reading.values": "traces.columns.values",
    "traces.timing": "traces.reading.timing",
    "tracking": "support.tracking",
    "units": "support.units",
    "words": "support.words",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "torchfade" and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever stands in sys.modules afterwards, so both names give one module.
        sys.modules[module.__name__] = importlib.import_module(f"torchfade.{MOVED[module.__name__.partition('.')[2]]}")
