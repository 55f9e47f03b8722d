"""A sampling job that can be stopped, resumed and sharded."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from torchfade import Batch, FadeCCDF, FadeMargin, LinkReliability, Progress
from torchfade.app.run.checkpoint import Checkpoint, dump_tallies
from torchfade.app.run.context import Context
from torchfade.app.run.folder import abandoned_drafts, shown
from torchfade.app.run.report import Report

Answer = TypeVar("Answer", FadeCCDF, FadeMargin, LinkReliability)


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

    with checkpoint.guarding():
        answer = ask(context, progress, Batch(config.shard, config.shards, checkpoint.tallies, checkpoint.should_stop))
    stopped = answer.partial and checkpoint.signal is not None
    state = " (PARTIAL)" if stopped else f" (shard {config.shard} of {config.shards})" if answer.partial else ""
    report = describe(context, answer, state)
    report.text += f"\n{context.understood()}"
    report.result["stopped"], report.stopped_by = stopped, checkpoint.signal
    if stopped:
        again = f"Run the same command with hydra.run.dir='{shown(context.folder)}' to go on."
        report.warnings.append(f"The job was stopped, and this estimate is partial. {again}")
    else:
        report.obsolete += [checkpoint.path, *abandoned_drafts(checkpoint.path)]
    if config.shards > 1:
        report.result["tallies"] = dump_tallies(answer.tallies)
        report.notes.append("This is one shard's estimate. task=merge shards_dir=FOLDER joins them all.")
    return answer, report
