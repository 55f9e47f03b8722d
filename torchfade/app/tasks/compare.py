"""task=compare: the margin over lists of any keys, in one process."""

import dataclasses
import functools
import itertools
import math
from typing import Any

from torchfade import Batch, LinkReliability, link_reliability, plots
from torchfade.app.keys.config import LEVELS, changed_config
from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.app.run.signals import Signals
from torchfade.app.tasks.reliability import arguments
from torchfade.estimators.comparison import margin_table
from torchfade.results import aligned
from torchfade.support.words import YEAR


def _changed(context: Context, changes: dict[str, Any]) -> Context:
    return dataclasses.replace(context, config=changed_config(context.config, changes))


def margin_with(context: Context, progress: Any = None, batch: Batch | None = None, **changes: Any) -> LinkReliability:
    """The caller shares the job's `time_limit` out among its margins."""
    changed = _changed(context, {**changes, "time_limit": None})
    return link_reliability(changed.channel(), **arguments(changed), progress=progress, batch=batch)


def _cell(value: float, form: str, lead: str = "") -> str:
    return "-" if math.isnan(value) else f"{lead}{value:{form}}"


def run(context: Context) -> Report:
    config = context.config
    if not config.vary:
        raise ValueError("task=compare needs a list for one key or more, as in branches=1,2,4 survival_time=1ms,2ms.")
    vary = {key: values for key, *values in config.vary}
    given = [name for name in LEVELS if getattr(config, name) is not None]
    if set(given) & set(LEVELS[:3]):
        raise ValueError("task=compare takes a target, not a threshold or an SNR. Give mtbf or availability.")
    config.mtbf = config.mtbf if given else 10 * YEAR
    with (signals := Signals()).guarding():
        ask, batch = functools.partial(margin_with, context), Batch(should_stop=signals.should_stop)
        table = margin_table(ask, vary, config.time_limit, batch=batch)
    columns = table.columns()
    shown = {name: [f"{each:g}" if isinstance(each, float) else str(each) for each in columns[name]] for name in vary}
    names = {"mean_snr_db": "mean SNR (dB)", "margin_db": "margin (dB)"}
    shown |= {label: [_cell(each, ".2f") for each in columns[name]] for name, label in names.items() if name in columns}
    shown["95%"] = [_cell(1.96 * each, ".2f", "± ") for each in table.std_error]
    needed = columns.get("mean_snr_db", table.margin_db)
    first = next(row for row, each in enumerate(needed) if not math.isnan(each))
    shown["saves (dB)"] = [_cell(needed[first] - each, "+.2f") for each in needed]
    values = next(itertools.islice(itertools.product(*vary.values()), first, None))
    base, target = _changed(context, dict(zip(vary, values, strict=True))), given[0] if given else "mtbf"
    title = (
        f"The first row{' with a margin' * bool(first)}: {base.describe_channel()}, "
        f"for {target}={getattr(base.config, target)}{' (PARTIAL)' * table.partial}"
    )
    return Report(
        f"{title}\n{aligned(shown)}",
        result={"result": "MarginTable", **table.to_record(), "table": columns, "stopped": table.partial},
        tables={"compare": columns},
        figures={"compare": plots.comparison_figure(table, table.headline())},
        notes=list(table.notes),
        warnings=list(table.warnings),
        stopped_by=signals.number,
    )
