"""Which method serves a problem. All of it follows from the table and from what each method says of itself."""

import logging
import math
from dataclasses import replace

from torchfade.methods import registry
from torchfade.methods.base import Method
from torchfade.methods.options import Batch, Effort, Options
from torchfade.methods.rarity import run_depths
from torchfade.problem import Problem
from torchfade.released.sums import first_method
from torchfade.support import checks
from torchfade.support.devices import shortage
from torchfade.support.tracking import seconds_left
from torchfade.support.words import HOUR, time_span

# Methods are compared at one accuracy, so that the choice does not change with `paths`.
_COMPARED_AT = Effort(checks.MAX_PATHS, rel_error=0.01)
ROUGHEST = Effort(500, thrift=16.0)
NO_GRADIENTS = "method=auto finds no method that gives these gradients here. Detach the parameters."
_PATIENCE = HOUR  # Seconds past which "auto" does not start a job, if even its roughest answer takes them.


def lookup(name: str) -> Method | None:
    """Return the method of this name, or None for "auto"."""
    return None if checks.choice("method", name, registry.names()) == registry.AUTO else registry.ENTRIES[name].load()


def refusal(method: Method, problem: Problem, options: Options) -> str | None:
    """Return why a method would refuse the job, or None if it takes it."""
    problem = method.adapt(problem)
    if problem.is_run and not method.serves_runs:
        return "does not find failure rates"
    if problem.channel.links()[0][0] is not problem.channel and not method.serves_links:
        return "does not serve duplicated links"
    if problem.channel.at_one_place() is not problem.channel and not method.takes_slow_parts(problem):
        return "does not average over places"
    if reason := method.obstacle(problem):
        return reason
    if options.batch.shards > 1 and not method.samples:
        return "draws no paths for shards to split"
    if problem.limits and (lack := shortage(method.cost(problem, options).bytes, problem.device)):
        return f"{lack}. Lower steps"
    return None


def able(problem: Problem, options: Options) -> list[Method]:
    """Return the methods that "auto" may take for the job, cheapest first."""
    methods = [entry.load() for entry in registry.ENTRIES.values()]
    methods = [method for method in methods if method.automatic and not refusal(method, problem, options)]
    if not problem.limits:
        return methods
    return sorted(methods, key=lambda method: method.cost(problem, replace(options, effort=_COMPARED_AT)).seconds)


def instead(method: Method, problem: Problem, options: Options) -> str:
    """Return a sentence that names the cheapest other method for the job, or nothing if there is none."""
    return next((f"Use method={other.name}." for other in able(problem, options) if other.name != method.name), "")


def choose(name: str, problem: Problem, options: Options) -> Method:
    """Return the method to run. Sums that a job resumes from settle it; otherwise "auto" takes the cheapest."""
    method, resume = lookup(name), options.batch.resume
    if any(tally.units for tally in resume):
        named = next((tally.method for tally in resume if tally.method), None)
        made_by = named or first_method(resume, len(problem.limits), bool(problem.channel.markov_form()))
        if method and named and method.name != named:
            raise ValueError(f"batch.resume holds sums of method={made_by}, not of method={name}. Resume with that.")
        method = method or lookup(made_by)
    if method:
        if reason := refusal(method, problem, options):
            raise ValueError(f"method={method.name} {reason}. {instead(method, problem, options)}".strip())
        return method
    methods = able(problem, options)
    if not methods:
        reasons: dict[str | None, str] = {}
        for each in (entry.load() for entry in registry.ENTRIES.values()):
            if each.automatic:
                reasons.setdefault(refusal(each, problem, options), each.name)
        listed = "; ".join(f"{name} {reason}" for reason, name in reasons.items())
        raise ValueError(f"method=auto finds no method for this job: {listed}. {cheaper(problem, options)}")
    if problem.needs_gradient:
        methods = [method for method in methods if method.differentiates(problem)]
        if not methods:
            raise ValueError(NO_GRADIENTS)
    if not problem.limits:
        return methods[0]
    rarity = math.exp(-min(100.0, *run_depths(problem)))
    fewest = {each: max(ROUGHEST.paths, math.ceil(each.least_paths(rarity))) for each in methods}
    seconds = {
        each: each.cost(problem, replace(options, effort=replace(ROUGHEST, paths=paths))).seconds
        for each, paths in fewest.items()
    }
    # A method that cannot stop half-way yields to one that can.
    first = next((each for each in methods if seconds[each] < min(seconds_left(), _PATIENCE)), methods[0])
    if seconds[first] > _PATIENCE and not options.effort.insists:
        raise ValueError(
            f"Even a rough answer would take about {time_span(seconds[first], 1)}, by method={first.name}. "
            f"{cheaper(problem, options)} To run it as it is, set method={first.name}."
        )
    return first


def cheaper(problem: Problem, options: Options) -> str:
    """Return a sentence on what to ask instead of a costly job."""
    # An unbroken fade of interest is far shorter than a total.
    longest = replace(
        problem, statistic="longest", durations=(min(min(problem.durations, default=0), 50 * problem.slot),)
    )
    methods = able(longest, options) if problem.kept and problem.steps > 1000 else []
    if methods and longest.limits and methods[0].cost(longest, options).seconds < _PATIENCE:
        return "Ask for statistic=longest, which is quick for any window, or shorten the window."
    if problem.steps <= 1000:
        return "Ask about a nearer tail."
    return "Lengthen slot, so that there are fewer." + " Check that survival_time is in seconds." * problem.is_run


def announce(method: Method, problem: Problem, options: Options) -> None:
    """Log what a job of over a minute will take, and a cheaper way if there is one."""
    if not problem.limits or options.later is None:
        return
    efforts = [options.effort, *options.later]
    costs = {effort: method.cost(method.adapt(problem), replace(options, effort=effort)) for effort in set(efforts)}
    if (seconds := sum(costs[effort].seconds for effort in efforts)) < 60 or seconds_left() < 60:
        return
    cost = costs[efforts[-1]]
    whole = replace(options, effort=efforts[-1], batch=Batch())
    quicker = [each for each in able(problem, whole)[:1] if each.name != method.name]
    if quicker and quicker[0].cost(problem, whole).seconds < cost.seconds / 3:
        advice = f"method={quicker[0].name} would be quicker."
    else:
        advice = "Set time_limit for the best answer in less." if method.samples else cheaper(problem, options)
    if method.samples and not efforts[-1].sized and seconds_left() == math.inf and options.batch.shards == 1:
        advice = "It ends after about a minute with a rougher answer, unless time_limit or paths is set."
    time = time_span(seconds / options.batch.shards, 1)
    line = f"This takes roughly {time} on a small CPU, and {0.4 + cost.bytes / 1e9:.1f} GB. {advice}"
    logging.getLogger("torchfade").info("\nwarning: ".join([line, *problem.channel.cautions]))
