"""Ten-year margins of hard links, on one thread, in units of `import torch`.

They are everyday links with up to 8 antennas and 10 slots survived, up to 4 transmit antennas, beams one slot old, up
to 3 interferers of 0 to 25 dB, and on half of them a modem. As a script: python -m benchmarks.hard_links FIRST END.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from benchmarks.common import Row
from benchmarks.everyday import TEN_YEARS, Case, everyday, pick, unit, with_modem

_LINKS, _MOST_UNITS = 40, 21


def hard(number: int) -> Case:
    random = np.random.default_rng([2, number])
    while (case := everyday(random)).channel["branches"] > 8 or case.survival_time > 10.5 * case.slot:
        pass
    keys = {"transmit_antennas": pick(random, [1, 2, 4])}
    if keys["transmit_antennas"] > 1 and random.random() < 0.5:
        keys |= {"transmit_scheme": "beamforming", "feedback_delay": case.slot}
    if interferers := random.uniform(0, 25, random.integers(4)).round(1).tolist():
        keys |= {"interferers_db": interferers, "combining": pick(random, ["mrc", "mmse"])}
    case = replace(case, link={**case.link, **keys})
    return with_modem(random, case) if number % 2 else case


def _units(case: Case, bare: float) -> tuple[float, bool]:
    """Return the time of a margin, which is infinite if it is cut short, and whether its sampling was in doubt."""
    try:
        seconds, answer = case.ask(_MOST_UNITS * bare, mtbf=TEN_YEARS)
    except ValueError as error:
        print(f"{error} {case}", file=sys.stderr, flush=True)
        return np.inf, False
    doubts = [each for each in answer.warnings if "does not fit" not in each]
    print(f"{seconds / bare:.1f} units, {answer.headline()[:40]} {doubts} {case}", file=sys.stderr, flush=True)
    return (np.inf, False) if answer.partial else (seconds / bare, bool(doubts))


def run(numbers: range = range(_LINKS)) -> Iterator[Row]:
    torch.set_num_threads(1)
    bare = unit()
    units, warned = np.array([_units(hard(number), bare) for number in numbers]).T
    yield Row("import torch", bare, "s")
    yield Row(f"Of {len(units)} margins, within 4 units", 100 * np.mean(units <= 4), "%", least=50)
    yield Row("Within 20 units", 100 * np.mean(units <= 20), "%", least=90)
    yield Row("Warned", 100 * warned.mean(), "%", most=5)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for row in run(range(int(sys.argv[1]), int(sys.argv[2]))):
        print(row, flush=True)
