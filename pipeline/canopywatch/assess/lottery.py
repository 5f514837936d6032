"""Random choice among more pixels than memory holds, whatever blocks they come in."""

import numpy as np

_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def tickets(rows: np.ndarray, cols: np.ndarray, seed: int) -> np.ndarray:
    """A number for each pixel that looks random, but follows from its place and the seed alone."""
    places = rows.astype(np.uint64) << np.uint64(32) | cols.astype(np.uint64)
    return _splitmix(places + _splitmix(np.array([seed], np.uint64)))


def _splitmix(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64, written out so that a seed means the same in every release of NumPy."""
    numbers = (numbers + np.uint64(1)) * _STEP
    for shift, factor in _MIXERS:
        numbers ^= numbers >> np.uint64(shift)
        numbers *= factor
    return numbers ^ numbers >> np.uint64(31)


class Lottery:
    """Keeps the `size` entries with the lowest tickets, so a larger draw holds a smaller one."""

    def __init__(self, size: int, seed: int = 0) -> None:
        self.size, self.seed = size, seed
        self.entered = 0
        self.winners: dict[str, np.ndarray] = {}
        """The columns that were entered, by rising ticket."""
        self._tickets = np.empty(0, np.uint64)

    def enter(self, rows: np.ndarray, cols: np.ndarray, **facts: np.ndarray) -> None:
        self.entered += len(rows)
        new = tickets(rows, cols, self.seed)
        is_full = 0 < self.size == len(self._tickets)
        hopeful = new < self._tickets[-1] if is_full else slice(None)
        pool = np.concatenate([self._tickets, new[hopeful]])
        best = np.argsort(pool, kind="stable")[: self.size]
        self._tickets = pool[best]
        for name, values in {"rows": rows, "cols": cols, **facts}.items():
            earlier = self.winners.get(name, values[:0])
            self.winners[name] = np.concatenate([earlier, values[hopeful]])[best]
