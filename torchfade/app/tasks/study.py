"""task=study: one of the studies that the `experiment` presets set up."""

from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.app.studies import design, durations, estimators, laws, projection, promises
from torchfade.app.studies.common import Study
from torchfade.support import checks

_STUDIES = (
    design.design_margins,
    promises.broken_promises,
    laws.histogram,
    laws.sample_paths,
    laws.drift,
    laws.moments,
    durations.ccdf_by_dynamics,
    durations.ccdf_by_parameter,
    durations.ou_vs_doppler,
    estimators.monte_carlo_error,
    estimators.tail,
    estimators.paths_needed,
    estimators.table1,
    projection.value_maps,
    projection.projection_gap,
)


def run(context: Context) -> Report:
    if not isinstance(context.config.study, dict):
        raise ValueError("task=study is set up by a preset. Use experiment=NAME; torchfade --help lists them.")
    studies = {function.__name__: function for function in _STUDIES}
    study = Study(context)
    return studies[checks.choice("study.name", study.option("name"), studies)](study)
