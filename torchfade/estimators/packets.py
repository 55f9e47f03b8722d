"""What single packets see of a link: how many are lost, and how many need each further copy."""

from dataclasses import replace
from typing import Any

from torchfade.estimators.asking import asking, solve
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import MOST_PATHS, Effort, Options
from torchfade.problem import DOWN, Problem, RunProblem

_EFFORT = Effort(MOST_PATHS, rel_error=0.05)
_SECONDS = 20.0  # For each figure: they are an extra.


def packet_figures(problem: Problem, seed: int, known: Estimate | None) -> dict[str, Any]:
    """Return the packet error rate, unless it is `known`, and the shares of packets that need copy 2, 3 and so on."""

    def lost(channel: Any) -> Estimate:
        try:
            with asking(_SECONDS):
                single = RunProblem.of(replace(problem, channel=channel), 0)
                return solve(single, "auto", Options(_EFFORT, seed=seed, compile=False, later=None)).estimate(DOWN)
        except ValueError:
            return Estimate.unknown()

    rate, earlier = known or lost(problem.channel), problem.channel.fewer_copies()
    copies = [lost(channel) for _, channel in earlier]
    return {
        "packet_error_rate": rate.probability,
        "packet_error_rate_std_error": rate.std_error,
        "copy_delays": [delay * problem.slot for delay, _ in earlier],
        "copy_shares": [each.probability for each in copies],
        "copy_shares_std_error": [each.std_error for each in copies],
    }
