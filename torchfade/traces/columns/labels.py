"""Several links in one file must never be mixed. They show in levels that jump in step with some other column."""

import numpy as np

from torchfade.traces.columns.roles import COUNTER, words
from torchfade.traces.formats.numbers import is_numeric
from torchfade.traces.formats.table import MISSING_WORDS, Table
from torchfade.traces.options import MIN_SAMPLES, ReadOptions, listing, where_example

# Links that follow each other at like levels, or fade too fast to follow, show only in such a name.
_LINK = {"device", "dev", "link", "node", "tag", "sender", "receiver", "beacon", "anchor", "gateway", "sensor", "peer"}
_LINK |= {"ap", "bssid", "ssid", "mac", "addr", "address", "src", "source", "station", "antenna", "ant", "ue", "imsi"}
_LINK |= {"carrier", "freq", "frequency", "channel", "chan", "arfcn", "earfcn", "band", "subcarrier", "deveui"}
_MOST_LABELS = 2000
_OR_ALL = "or take every row as one link's with trace.where=all."


class Labels:
    """Follows the columns that may tell links apart, chunk by chunk."""

    def __init__(self, table: Table, taken: list[int], options: ReadOptions, of_card: bool) -> None:
        """`of_card` is whether the values are a card's CSI, whose gain steps with its rate, its RSSI and the like."""
        self.table, self.options, used = table, options, set(taken)
        spare = [index for index in range(len(table.names)) if index not in used][:64]
        self.names: dict[int, dict[str, int]] = {index: {} for index in spare if self._may_label(index)}
        if of_card:
            self.names = {index: {} for index in self.names if self._is_named(index) or self._is_text(index)}
        self.codes: dict[int, list[np.ndarray]] = {index: [] for index in self.names}

    def _is_named(self, index: int) -> bool:
        named = {word.removesuffix("id") for word in words(self.table.names[index]) if not word.endswith("hz")}
        return bool(named & _LINK) and named <= _LINK | COUNTER | {"", "name", "no", "nr", "num", "rx", "tx"}

    def _is_text(self, index: int) -> bool:
        return self.table.head[index].dtype.kind in "OU" and not is_numeric(self.table.head[index], self.table.decimal)

    def _may_label(self, index: int) -> bool:
        cells = self.table.head[index]
        if cells.dtype.kind not in "fiuOU":
            return False
        return len(np.unique(cells if cells.dtype.kind in "fiu" else cells.astype(str))) <= max(
            2, min(256, len(cells) / 5)
        )

    def add(self, cells: list[np.ndarray]) -> None:
        for index, known in list(self.names.items()):
            column = cells[index]
            labels, codes = np.unique(column if column.dtype.kind in "fiu" else column.astype(str), return_inverse=True)
            if max(len(labels), len(known)) > _MOST_LABELS:
                del self.names[index], self.codes[index]
                continue
            spelt = (f"{label + 0:.12g}" if column.dtype.kind == "f" else str(label).strip() for label in labels)
            numbers = [-1 if each.lower() in MISSING_WORDS else known.setdefault(each, len(known)) for each in spelt]
            self.codes[index].append(np.array(numbers, dtype=np.int16)[codes])

    def _evidence(self, index: int, times: np.ndarray | None, levels: np.ndarray) -> float:
        """Return how strongly a column says that the rows are of several links: 0 for not at all."""
        if len(self.names[index]) < 2:
            return 0
        codes, text = np.concatenate(self.codes[index]), self._is_text(index)
        known = np.flatnonzero((codes >= 0) & np.isfinite(levels))[:2_000_000]
        present, codes = np.unique(codes[known], return_inverse=True)
        if not 2 <= (count := len(present)) <= len(codes) / 5:
            return 2.0 * (self._is_named(index) and count < 2)
        levels, switches = levels[known], np.flatnonzero(codes[1:] != codes[:-1]) + 1
        cyclic = len(switches) > 0.2 * len(codes) and (codes[count:] == codes[:-count]).mean() > 0.8
        numbers = None if text else _as_numbers(np.array(list(self.names[index]))[present])
        if not (cyclic or _resumes(codes, levels, switches)) and _follows_the_level(codes, levels, switches, numbers):
            return 0
        jump = _jump(codes, levels, switches)
        if self._is_named(index) and not (numbers is not None and _is_measured(codes, numbers)):
            return 2 + jump
        back = (
            times is not None
            and len(switches) < 2 * count
            and (times[known[switches]] < times[known[switches - 1]]).any()
        )
        return jump or float(bool(back or (text and cyclic)))

    def check_one_link(self, times: np.ndarray | None, levels: np.ndarray) -> None:
        """`levels` is each row's value, in dB if that is known."""
        evidence = {index: self._evidence(index, times, levels) for index in self.names}
        if any(evidence.values()):
            raise ValueError(self._several(max(evidence, key=evidence.__getitem__), levels))
        if times is not None and (place := _restart(times, levels)):
            raise ValueError(
                f"its clock goes back after {place:,} samples, and later rows cover the same times again. Split the "
                "file there, or set trace.time_column=none and trace.sample_rate."
            )
        if period := _unlabelled_turns(times, levels):
            raise ValueError(
                f"{period} series seem to take turns in its rows, and no column tells them apart. Add one and name it "
                f"in trace.where, {_OR_ALL}"
            )

    def _several(self, index: int, levels: np.ndarray) -> str:
        name, labels, codes = self.table.names[index], list(self.names[index]), np.concatenate(self.codes[index])
        known = (codes >= 0) & np.isfinite(levels)
        codes, levels = codes[known], levels[known]
        rows, sums, squares = (np.bincount(codes, levels**power, len(labels)) for power in range(3))
        # The example must leave enough rows, and rows whose level moves.
        usable = rows * (squares * rows - sums**2 > 1e-9 * squares * rows)
        best = int((usable >= 0.8 * usable.max()).argmax())
        column = name if name and ":" not in name and self.table.names.count(name) == 1 else index
        example = where_example(column, labels[best], self.options.conditions())
        remedy = (
            f"Pick one with {example},"
            if usable[best] >= MIN_SAMPLES
            else f"None has {MIN_SAMPLES} rows to pick with trace.where: record longer,"
        )
        return f"it holds several links: {self.table.label(index)} has {listing(labels)}. {remedy} {_OR_ALL}"


def _as_numbers(labels: np.ndarray) -> np.ndarray | None:
    try:
        return np.char.replace(labels, ",", ".").astype(float)
    except ValueError:
        return None


def _is_measured(codes: np.ndarray, numbers: np.ndarray) -> bool:
    """Say whether a column is one value with noise on it, as a carrier's measured frequency is."""
    rows = np.bincount(codes)[numbers.argsort()]
    return bool(
        len(rows) >= 8 and max(rows[0], rows[-1]) < 0.25 * rows.max() and np.ptp(numbers) < 1e-3 * abs(numbers).min()
    )


def _jump(codes: np.ndarray, levels: np.ndarray, switches: np.ndarray) -> float:
    """Return how many times farther the level moves where the label changes than from the label's last row, or 0."""
    order = np.argsort(codes, kind="stable")
    own = abs(np.diff(levels[order]))[np.diff(codes[order]) == 0]
    across = abs(levels[switches] - levels[switches - 1])
    if len(switches) < 20:
        # A few changes must each be a leap that the link hardly ever makes, and to a level that lasts.
        lasting = [abs(np.median(levels[at : at + 30]) - np.median(levels[max(0, at - 30) : at])) for at in switches]
        return float(np.median(across) > max(3, own.max()) and np.median(lasting) > np.median(across) / 2)
    step = np.diff(np.unique(levels)).min(initial=np.inf)
    error = np.sqrt(across.var() / len(across) + own.var() / len(own))
    clear = across.mean() > 1.25 * own.mean() and across.mean() - own.mean() > max(5 * error, 0.1 * levels.std(), step)
    return float(clear * min(10.0, across.mean() / max(own.mean(), 1e-12)))


def _resumes(codes: np.ndarray, levels: np.ndarray, switches: np.ndarray) -> bool:
    """Say whether each label goes on from where it left off, while a change of label leads just anywhere."""
    order = np.argsort(codes, kind="stable")
    back = (np.diff(codes[order]) == 0) & (np.diff(order) > 1)
    if back.sum() < 20 or abs(levels[switches] - levels[switches - 1]).mean() < 0.9 * levels.std():
        return False
    own = codes[order[1:][back]]
    ends = (levels[rows[back]] for rows in (order[:-1], order[1:]))
    return bool(
        np.corrcoef([each - (np.bincount(own, each) / np.bincount(own).clip(min=1))[own] for each in ends])[0, 1] > 0.6
    )


def _follows_the_level(codes: np.ndarray, levels: np.ndarray, switches: np.ndarray, numbers: np.ndarray | None) -> bool:
    """Say whether a column is set by the level, as a transmit power, a rate or a flag of quality is."""
    rows = np.bincount(codes)
    means = np.bincount(codes, levels) / rows
    if numbers is not None and len(rows) >= 3 and abs(np.corrcoef(numbers[codes], levels)[0, 1]) > 0.4:
        # Its values then have an order: it steps to a neighbour, or its extremes are rare.
        ranks = numbers.argsort().argsort()
        steps, ends = np.diff(ranks[codes])[switches - 1], rows[numbers.argsort()][[0, -1]] / rows.max()
        rare_ends = ends.min() < 0.15 or ends.max() < 0.6
        if ((abs(steps) == 1).mean() > 0.75 and 0.35 < (steps > 0).mean() < 0.65) or rare_ends:
            return True
    # Or it cuts one unbroken law into ranges, where links would overlap or leave a valley between them.
    ranked = means.argsort().argsort()[codes]
    ordered, cuts = np.sort(levels), np.sort(ranked)
    mixed = (ranked[np.lexsort((ranked, levels))] != cuts).mean()
    if mixed > 0.3 * (1 - rows.max() / len(codes)):
        return False
    cut = int(min(np.flatnonzero(np.diff(cuts)) + 1, key=lambda each: abs(each - len(cuts) / 2)))
    near, step = max(1, min(cut, len(cuts) - cut) // 8), np.diff(np.unique(ordered)).min()
    below, around, above = (
        np.diff(ordered.take([at - near, at + near], mode="clip"))[0] for at in cut + 4 * near * np.arange(-1, 2)
    )
    return bool(around <= (1.5 if mixed else 4) * max(below, above) + step)


def _roughness(levels: np.ndarray, lag: int = 1) -> float:
    changes = abs(levels[lag:] - levels[:-lag])
    return float(changes[changes == changes].mean()) if (changes == changes).any() else 0.0


def _restart(times: np.ndarray, levels: np.ndarray) -> int | None:
    """Return where a stretch begins that sorting by time would shuffle into an earlier one."""
    back, ahead = times[1:] < times[:-1], times[1:] > times[:-1]
    direction = 1 if np.count_nonzero(back) <= np.count_nonzero(ahead) else -1
    turns = np.flatnonzero(back if direction == 1 else ahead)
    if not 0 < len(turns) <= len(times) / 20:
        return None
    order = np.argsort(times[::direction], kind="stable")
    sorted_times, sorted_levels = times[::direction][order], levels[::direction][order]
    # Rows that were logged twice are no second stretch, and a late row or batch makes only one leap back.
    repeats = (sorted_times[1:] == sorted_times[:-1]) & (sorted_levels[1:] == sorted_levels[:-1])
    leaps = (np.diff(order[np.append(True, ~repeats)]) < 0).sum()
    if leaps <= 3 * len(turns) + 5:
        return None
    return int(turns[abs(times[turns].astype(float) - times[turns + 1]).argmax()]) + 1


def _unlabelled_turns(times: np.ndarray | None, levels: np.ndarray) -> int | None:
    head = levels[:100_000]
    shared = times is not None and (times[1 : len(head)] == times[: len(head) - 1]).mean() >= 0.35
    # A pattern that repeats exactly is a test signal, and no links.
    if not shared and len(np.unique(head[head == head])) < 8:
        return None
    return next(
        (lag for lag in range(2, 9) if _roughness(head, lag) < (0.6 if shared else 0.4) * _roughness(head)), None
    )
