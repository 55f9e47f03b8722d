"""Which method serves a problem, with an average over shadowing around it where that is needed."""

from dataclasses import replace

from torchfade.methods import choice
from torchfade.methods.base import Method
from torchfade.methods.options import Options
from torchfade.methods.registry import AUTO
from torchfade.problem import Problem
from torchfade.slow.average import at_one_place
from torchfade.slow.shadowing import Shadowed


def _shadowed(problem: Problem) -> bool:
    return bool(problem.channel.shadowing_db) and problem.channel.links()[0][0] is problem.channel


def _averaged(method: Method, problem: Problem, name: str) -> Method:
    return method if method.takes_slow_parts(problem) else Shadowed(method, name)


def able(problem: Problem, options: Options) -> list[Method]:
    """Return the methods that "auto" may take for the job, cheapest first."""
    if not _shadowed(problem):
        return choice.able(problem, options)
    return [_averaged(each, problem, AUTO) for each in choice.able(at_one_place(problem), options)]


def choose(name: str, problem: Problem, options: Options) -> Method:
    """As `methods.choice.choose`."""
    if not _shadowed(problem):
        return choice.choose(name, problem, options)
    if (stored := options.batch.resume) and not any(each.method for each in stored):
        return choice.choose(name, problem, options)  # Release 0.1.0 drew whole windows.
    # The gradient of an average is its slope, whatever solves the places. They may be solved whole in each shard.
    whole = replace(options, batch=replace(options.batch, shards=1))
    inner = choice.choose(name, at_one_place(problem).detach(), whole)
    method = _averaged(inner, problem, name)
    if name == AUTO and problem.needs_gradient and not method.differentiates(problem):
        raise ValueError(choice.NO_GRADIENTS)
    return method
