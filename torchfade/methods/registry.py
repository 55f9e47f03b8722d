"""The one list of methods. Nothing here imports torch: a method's module loads when it is first asked for."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchfade.methods.base import Method

AUTO = "auto"


@dataclass(frozen=True)
class Entry:
    """A method, with what the help and the manual say of it."""

    load: Callable[[], "Method"]
    serves: str
    use: str


def _built_in(module: str, serves: str, use: str) -> Entry:
    return Entry(lambda: importlib.import_module(f"torchfade.{module}").METHOD, serves, use)


ENTRIES = {
    "quadrature": _built_in(
        "methods.quadrature",
        "Markov channels, with several branches for Rayleigh and Nakagami only; constant channels",
        "six digits at every duration, and gradients",
    ),
    "is": _built_in(
        "methods.importance", "Markov channels, with any dynamics", "any tail, also where a grid would be too fine"
    ),
    "kbe": _built_in(
        "methods.kbe", "the total time in fade of Markov channels", "the projected SDE in continuous time"
    ),
    "tilt": _built_in(
        "methods.tilt",
        "the longest fade and the reliability of stationary channels and links with complex gains",
        "tails of moving links, in a moment",
    ),
    "product": _built_in("slow.duplicated", "the reliability of duplicated links", "each link by its own best method"),
    "smc": _built_in("methods.smc.method", "every channel and link that fades", "a second opinion on a tail"),
    "splitting": _built_in("methods.splitting", "every channel and link", "tails that no other method reaches"),
    "mc": _built_in(
        "methods.monte_carlo", "every channel and link, with any dynamics", "probabilities above about 100 / paths"
    ),
}


def register(method: "Method", serves: str = "", use: str = "") -> None:
    """Add a method of your own. `auto` then weighs it against the others."""
    if method.name in names():
        raise ValueError(f"method={method.name} exists already. Give yours another name.")
    ENTRIES[method.name] = Entry(lambda: method, serves, use)


def names() -> list[str]:
    return [AUTO, *ENTRIES]


def markdown() -> str:
    rows = [f"| `{name}` | {entry.serves} | {entry.use} |" for name, entry in ENTRIES.items()]
    return "\n".join(["| `method` | Serves | Use it for |", "| --- | --- | --- |", *rows])
