"""The rows of data behind the places. Rows that share a place are replicates, each with a nugget of its own.

The density of a place's rows is that of their weighted mean, times that of their scatter about it. So the
covariance matrix needs only one row for each place, however many replicates there are.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's place, its Gaussian value, and the variance of its error."""

    places: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    def __len__(self) -> int:
        return len(self.places)

    def without_copies(self) -> Self:
        """Rows of one place and error become one if they all agree. As replicates they deny any nugget."""
        keys = np.column_stack([self.places, self.variances])
        _, first, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        groups = groups.ravel()
        differ = np.bincount(groups, self.values != self.values[first][groups])[groups] > 0
        variances = self.variances / np.where(differ, 1, np.bincount(groups)[groups])
        kept = differ | (first[groups] == np.arange(len(self)))
        return type(self)(self.places[kept], self.values[kept], variances[kept])

    def at(self, places: np.ndarray) -> Self:
        """The rows at these sorted places, which are numbered anew."""
        kept = np.isin(self.places, places)
        return type(self)(np.searchsorted(places, self.places[kept]), self.values[kept], self.variances[kept])


class Pooled:
    """The `means` at the places, and their `variances`, if each row has independent `noise` of this variance.

    `shares` are the rows' weights in those means, and `scatter` is how far the rows lie from them.
    """

    def __init__(self, rows: Rows, noise: np.ndarray) -> None:
        self.places = rows.places
        self.noise = noise
        self.variances = 1 / np.bincount(rows.places, 1 / noise)
        self.shares = self.variances[rows.places] / noise
        self.means = self.average(rows.values)
        self.scatter = rows.values - self.means[rows.places]

    def average(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean at each place, of a value for each row."""
        return np.bincount(self.places, self.shares * values)

    @property
    def deviance(self) -> float:
        """What the scatter adds to the deviance of the means."""
        logs = np.log(2 * math.pi * self.noise).sum() - np.log(2 * math.pi * self.variances).sum()
        return float(logs + self.scatter @ (self.scatter / self.noise))

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """The deviance's derivatives by each row's noise, through the scatter and the means.

        `weights` are half its derivatives by the means.
        """
        pull = self.scatter / self.noise
        return (1 - self.shares) / self.noise - pull * (pull + 2 * self.shares * weights[self.places])
