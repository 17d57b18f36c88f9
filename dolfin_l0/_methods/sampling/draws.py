"""The draws, stored as compressed labels, and what is computed from all of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._backend.arrays import Floats, Ints, Labels, unpacked
from .materials import HELD

_CHUNK = 2**22  # values at a time


def rows_of(labels: Labels, values: Floats, held: Floats) -> Floats:
    """Each vertex's value: its material's, or its row of ``held``."""
    return np.where((labels == HELD)[..., None], held, np.take(values, labels, axis=0, mode="clip"))


@dataclass(frozen=True)
class Draws:
    """For each draw, this rank's labels and the materials' values. No method is collective."""

    labels: list[bytes]
    values: Floats
    held: Floats

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, k: int) -> Floats:
        return rows_of(unpacked(self.labels[k]), self.values[k], self.held)

    def __iter__(self) -> Iterator[Floats]:
        return map(self.__getitem__, range(len(self)))

    def chosen(self, numbers: Ints) -> "Draws":
        """These, which may repeat."""
        return Draws([self.labels[k] for k in numbers], self.values[numbers], self.held)

    def mean(self, function: Callable[[Floats], Floats]) -> Floats:
        """That of a function of a draw's rows."""
        return sum((1.0 * function(rows) for rows in self), np.zeros(())) / len(self)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance. Where all draws agree, they are exact."""
        first = self[0]
        mean = first + self.mean(lambda rows: rows - first)
        return mean, self.mean(lambda rows: np.square(rows - mean))

    def mode(self, kinds: Ints) -> Floats:
        """Each vertex's most frequent level, given the one that each material counts as."""
        columns = np.append(kinds, kinds.max() + 1)
        counts = np.zeros((len(self.held), columns[-1] + 1), np.int32)
        for data in self.labels:
            counts[np.arange(len(counts)), columns.take(unpacked(data), mode="clip")] += 1
        labels = np.where(counts[:, -1], HELD, counts.argmax(axis=1))
        return rows_of(labels, self.values[0], self.held)

    def median(self) -> Floats:
        """Each dof's."""
        result, size = self.held.copy(), _CHUNK // (len(self) * self.held.shape[1]) + 1
        for part in (slice(start, start + size) for start in range(0, len(result), size)):
            pairs = zip(self.labels, self.values, strict=True)
            rows = [rows_of(unpacked(data)[part], table, self.held[part]) for data, table in pairs]
            result[part] = np.median(rows, axis=0)
        return result
