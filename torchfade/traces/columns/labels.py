"""Several links in one file must never be mixed."""

import numpy as np

from torchfade.traces.columns.roles import COUNTER, words
from torchfade.traces.formats.numbers import is_numeric
from torchfade.traces.formats.table import MISSING_WORDS, Table
from torchfade.traces.options import where_example

_LINK = {"device", "dev", "link", "node", "tag", "sender", "receiver", "beacon", "anchor", "gateway", "sensor", "peer"}
_LINK |= {"ap", "bssid", "ssid", "mac", "addr", "address", "src", "source", "station", "antenna", "ant", "ue", "imsi"}
_LINK |= {"carrier", "freq", "frequency", "channel", "chan", "arfcn", "earfcn", "band", "subcarrier", "deveui"}
_LINK |= {f"{word}id" for word in _LINK} | {"txid", "rxid"}
# A phone hands over from cell to cell, and still has one link at a time.
_CELL = {"cell", "cellid", "pci", "ci", "id", "tx", "rx", "beam"}
_MEASURE = {
    "offset",
    "error",
    "err",
    "gain",
    "rssi",
    "power",
    "snr",
    "db",
    "dbm",
    "width",
    "bw",
    "load",
    "temp",
    "time",
}
_MOST_LABELS = 256
_OR_ALL = "or take every row as one link's with trace.where=all."


class Labels:
    """Follows the columns that may tell links apart, chunk by chunk."""

    def __init__(self, table: Table, taken: list[int]) -> None:
        self.table = table
        spare = (index for index in range(min(len(table.names), 64)) if index not in taken)
        self.names: dict[int, dict[str, int]] = {index: {} for index in spare if self._may_label(index)}
        self.codes: dict[int, list[np.ndarray]] = {index: [] for index in self.names}

    def _words(self, index: int) -> set[str]:
        named = set(words(self.table.names[index]))
        return set() if named & _MEASURE else named

    def _is_text(self, index: int) -> bool:
        return self.table.head[index].dtype.kind in "OU" and not is_numeric(self.table.head[index], self.table.decimal)

    def _may_label(self, index: int) -> bool:
        cells = self.table.head[index]
        few = cells.dtype.kind in "fiu" and 1 < len(np.unique(cells)) <= 64
        return cells.dtype.kind in "fiuOU" and bool(few or self._is_text(index) or self._words(index) & (_LINK | _CELL))

    def add(self, cells: list[np.ndarray]) -> None:
        for index, known in list(self.names.items()):
            column = cells[index]
            labels, codes = np.unique(column if column.dtype.kind in "fiu" else column.astype(str), return_inverse=True)
            if len(labels) + len(known) > 2 * _MOST_LABELS and not self._words(index) & _LINK or len(labels) > 10**4:
                del self.names[index], self.codes[index]
                continue
            spelt = (f"{label:.12g}" if column.dtype.kind == "f" else str(label).strip() for label in labels)
            numbers = [-1 if each.lower() in MISSING_WORDS else known.setdefault(each, len(known)) for each in spelt]
            self.codes[index].append(np.array(numbers, dtype=np.int32)[codes])

    def _evidence(self, index: int, times: np.ndarray | None, levels: np.ndarray) -> int:
        """Return how strongly a column says that the rows are of several links: 0 for not at all."""
        codes = np.concatenate(self.codes[index])
        known = np.flatnonzero(codes >= 0)[:2_000_000]
        codes, named, count = codes[known], self._words(index), len(self.names[index])
        if count < 2 or count > len(codes) / 5:
            return 0
        switches = np.flatnonzero(codes[1:] != codes[:-1])
        overlap = (
            times is not None
            and bool((np.diff(times[known].astype(float))[switches] < 0).any())
            and len(switches) < 2 * count
        )
        turns, text = len(switches) > 0.2 * len(codes), self._is_text(index)
        cyclic = turns and (codes[count:] == codes[:-count]).mean() > 0.8
        # Each link moves smoothly, and the mixture jumps.
        order = np.argsort(codes, kind="stable")
        apart = turns and _roughness(levels[known][order]) < 0.6 * _roughness(levels[known])
        if named & _LINK:
            return 3 + 2 * apart + turns
        if (text or named & _CELL) and (overlap or cyclic or apart) and not named & (COUNTER - {"id"}):
            return 2
        return int(cyclic and apart)

    def check_one_link(self, times: np.ndarray | None, levels: np.ndarray) -> None:
        """`levels` is each row's value, in any unit."""
        evidence = {index: self._evidence(index, times, levels) for index in self.names}
        if any(evidence.values()):
            index = max(evidence, key=evidence.__getitem__)
            name, labels = self.table.names[index], list(self.names[index])
            example = where_example(name if name and ":" not in name else index, labels[0][:80])
            raise ValueError(
                f"it holds several links: {self.table.label(index)} has {[label[:40] for label in labels[:12]]}. "
                f"Pick one with {example}, {_OR_ALL}"
            )
        if times is not None and (place := _restart(times, levels)):
            raise ValueError(
                f"its clock goes back after {place:,} samples, and later rows cover the same times again. Split the "
                "file there, or set trace.time_column=none and trace.sample_rate."
            )
        if times is not None and (period := _unlabelled_turns(times, levels)):
            raise ValueError(
                f"{period} series seem to take turns in its rows, and no column tells them apart. Add one and name it "
                f"in trace.where, {_OR_ALL}"
            )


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


def _unlabelled_turns(times: np.ndarray, levels: np.ndarray) -> int | None:
    head = levels[:100_000]
    if (times[1 : len(head)] == times[: len(head) - 1]).mean() < 0.35:
        return None
    return next((lag for lag in range(2, 9) if _roughness(head, lag) < 0.6 * _roughness(head)), None)
