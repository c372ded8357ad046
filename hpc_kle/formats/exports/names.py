"""The names of the files of several fields, and the range of values that a property's name implies."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hpc_kle.errors import InputError, warn

Labels = Sequence[int | str]  # what tells fields apart: their numbers, or the names of an ensemble's members
_PATTERN = re.compile(r"%(0\d)?d(?![a-z])")
_RANGES = {
    r"poro(sity)?": ("porosity", "from 0 to 1", 1.0),
    r"ntg": ("net-to-gross ratio", "from 0 to 1", 1.0),
    r"perm([xyzr]|eability)?": ("permeability", "0 or more", math.inf),
    r"conductivity|hk": ("conductivity", "0 or more", math.inf),
}


def has_pattern(path: Path) -> bool:
    """Whether a path has %d or the like in the place of a field's number."""
    return bool(_PATTERN.search(str(path)))


def tag(label: int | str | None) -> str:
    """What tells a field from the others in the name of its file or column."""
    return "" if label is None else f"_{label:04d}" if isinstance(label, int) else f"_{label}"


def numbered(path: Path, label: int | str | None, layer: str = "") -> Path:
    """The file of one field, or of one layer of it. The label None stands for a lone field."""
    if not has_pattern(path):
        return path.with_stem(path.stem + tag(label) + layer)
    path = Path(_PATTERN.sub(lambda at: label if isinstance(label, str) else at[0] % (label or 0), str(path)))
    return path.with_stem(path.stem + layer)


def member_labels(names: Sequence[str], source: Path) -> Labels:
    """The labels of an ensemble's members, which must be fit for the names of files."""
    for name in names:
        if not re.fullmatch(r"\w[\w.+-]{0,99}", name):
            raise InputError(
                f"{source} has the member {name!r}, which cannot be part of a file's name. Use letters, "
                "digits and _ alone."
            )
    labels: Labels = [int(name) if re.fullmatch(r"[0-9]{1,18}", name) else name.lower() for name in names]
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(f"{source} has {count} members called {label}. Give each a name of its own.")
    return labels


def with_range_checked(fields: Iterable[np.ndarray], mask: np.ndarray, name: str) -> Iterator[np.ndarray]:
    """Yield the fields, and warn of the first whose values are impossible for a property of this name."""
    known = next((each for pattern, each in _RANGES.items() if re.fullmatch(pattern, name.lower())), None)
    for field in fields:
        if known:
            noun, allowed, most = known
            active = field[mask]
            if outside := np.count_nonzero((active < 0) | (active > most)):
                warn(
                    f"{name} runs from {active.min():.3g} to {active.max():.3g}, but a {noun} is {allowed}. "
                    f"{outside:,} of a field's {active.size:,} active cells are not. Draw the fields with "
                    "log or a transform, or give them another name."
                )
                known = None
        yield field
