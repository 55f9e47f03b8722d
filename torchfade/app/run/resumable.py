"""A sampling job that can be stopped, resumed and sharded."""

import dataclasses
import time
from collections.abc import Callable
from typing import TypeVar

from torchfade import Batch, FadeCCDF, FadeMargin, LinkReliability, Progress
from torchfade.app.run.checkpoint import Checkpoint, dump_tallies
from torchfade.app.run.context import Context
from torchfade.app.run.folder import abandoned_drafts, shown
from torchfade.app.run.report import Report
from torchfade.app.run.signals import Signals
from torchfade.support.tracking import time_limited

Answer = TypeVar("Answer", FadeCCDF, FadeMargin, LinkReliability)
_EXTRAS = 1.0  # Seconds.


def subbands_of(context: Context, earlier: bool) -> int | None:
    """Return the subbands of the job's link, as this release or an `earlier` one chooses them."""
    band = getattr(context.channel(), "band", None)
    if context.config.link.subbands or not (band and band.wide):
        return context.config.link.subbands
    return band.fewest if earlier else band.subbands


def run_resumable(
    context: Context,
    ask: Callable[[Context, Callable[[Progress], None], Batch], Answer],
    describe: Callable[[Context, Answer, str], Report],
) -> tuple[Answer, Report]:
    """Ask a question from the folder's checkpoint, if it has one. `describe` gets a remark for its title."""
    config = context.config
    checkpoint: Checkpoint = Checkpoint(context.folder, dataclasses.asdict(config))

    def progress(state: Progress) -> None:
        checkpoint.note(state.tallies)
        context.board.running(state)

    if checkpoint.earlier and checkpoint.tallies:
        config.link.subbands = subbands_of(context, earlier=True)
    began, signals = time.monotonic(), Signals(checkpoint.save)
    with signals.guarding():
        answer = ask(context, progress, Batch(config.shard, config.shards, checkpoint.tallies, signals.should_stop))
        stopped = answer.partial and (signals.should_stop() or config.shards == 1)
        state = " (PARTIAL)" if stopped else f" (shard {config.shard} of {config.shards})" if answer.partial else ""
        # What goes beside the answer has the rest of the time.
        with time_limited(config.time_limit and max(_EXTRAS, config.time_limit - (time.monotonic() - began))):
            report = describe(context, answer, state)
    config.link.subbands = checkpoint.settings["link"]["subbands"] if stopped else config.link.subbands
    report.text += f"\n{context.understood()}"
    report.result["stopped"], report.stopped_by = stopped, signals.number
    if stopped:
        again = f"Run the same command with hydra.run.dir='{shown(context.folder)}' to go on."
        lines = report.warnings if signals.number else report.notes
        lines.append(f"The job was stopped, and this estimate is partial. {again}")
    else:
        report.obsolete += [checkpoint.path, *abandoned_drafts(checkpoint.path)]
    if config.shards > 1:
        report.result["tallies"] = dump_tallies(answer.tallies)
        report.notes.append("This is one shard's estimate. task=merge shards_dir=FOLDER joins them all.")
    return answer, report
