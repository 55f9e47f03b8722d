"""The same seed gives the digits that release 0.3.0 gives, wherever it still gives the same paths."""

import json
from collections.abc import Iterator

from benchmarks.common import Row, job_result

_FEW = ("durations=[0.005,0.03]", "paths=20000")
_JOBS = (
    ("threshold_db=-20", *_FEW),
    ("experiment=paper/table1", "paths=20000"),
    ("method=is", "channel=rice", "statistic=longest", "threshold_db=-25", *_FEW),
    ("method=mc", "channel=hoyt", *_FEW),
    ("method=mc", "channel=doppler", *_FEW),
    ("method=kbe", "channel=rice", _FEW[0]),
    ("method=quadrature", "channel=hoyt", _FEW[0]),
)


def _numbers(result: dict) -> list[float]:
    found: list[float] = []
    answer = {name: result[name] for name in ("probability", "table") if name in result}
    json.loads(json.dumps(answer), parse_float=lambda text: found.append(float(text)))
    return found


def run() -> Iterator[Row]:
    for job in _JOBS:
        now, then = (_numbers(job_result(*job, released=released)) for released in (False, True))
        change = max(abs(new / old - 1) for new, old in zip(now, then, strict=True) if old)
        yield Row(f"Largest relative change in {len(now)} numbers of `torchfade {' '.join(job)}`", change, most=1e-12)
