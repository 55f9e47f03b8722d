"""task=compare: the margin over lists of any keys, in one process."""

import dataclasses
from typing import Any

from torchfade import LinkReliability, link_reliability, plots
from torchfade.app.keys.config import LEVELS, changed_config
from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.app.tasks.reliability import arguments
from torchfade.estimators.comparison import margin_table
from torchfade.results import aligned
from torchfade.support.words import YEAR


def margin_with(context: Context, **changes: Any) -> LinkReliability:
    changed = dataclasses.replace(context, config=changed_config(context.config, changes))
    return link_reliability(changed.channel(), **arguments(changed))


def run(context: Context) -> Report:
    config = context.config
    if not config.vary:
        raise ValueError("task=compare needs a list for one key or more, as in branches=1,2,4 survival_time=1ms,2ms.")
    vary = {key: values for key, *values in config.vary}
    given = [name for name in LEVELS if getattr(config, name) is not None]
    if set(given) & set(LEVELS[:3]):
        raise ValueError("task=compare takes a target, not a threshold or an SNR. Give mtbf or availability.")
    config.mtbf = config.mtbf if given else 10 * YEAR
    table = margin_table(lambda **point: margin_with(context, **point), vary, config.time_limit)
    columns = table.columns()
    shown = {name: [f"{each:g}" if isinstance(each, float) else str(each) for each in columns[name]] for name in vary}
    names = {"mean_snr_db": "mean SNR (dB)", "margin_db": "margin (dB)"}
    shown |= {label: [f"{each:.2f}" for each in columns[name]] for name, label in names.items() if name in columns}
    shown["95%"] = [f"± {1.96 * each:.2f}" for each in table.std_error]
    needed = columns.get("mean_snr_db", table.margin_db)
    shown["saves (dB)"] = [f"{needed[0] - each:+.2f}" for each in needed]
    target = given[0] if given else "mtbf"
    title = f"The first row: {context.describe_channel()}, for {target}={getattr(config, target)}"
    return Report(
        f"{title}\n{aligned(shown)}",
        result={"result": "MarginTable", **table.to_record(), "table": columns},
        tables={"compare": columns},
        figures={"compare": plots.comparison_figure(table, table.headline())},
        notes=list(table.notes),
        warnings=list(table.warnings),
    )
