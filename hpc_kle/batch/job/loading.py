"""A job, read from a file or a dict, expanded into cases and checked in full."""

import itertools
import json
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hpc_kle.batch.job.case import Case
from hpc_kle.batch.job.case_maker import CaseMaker, Place
from hpc_kle.batch.job.costs import hand_out_order
from hpc_kle.batch.job.inputs import Inputs, freeze_grid
from hpc_kle.batch.job.sweep import CASE_KEYS, Keys, case_keys, checked_table, checked_timeout, sweep_axes
from hpc_kle.batch.job.user_code import Imports, copy_modules, importing_from
from hpc_kle.batch.process import collector_paused
from hpc_kle.batch.text import collapse_warning, describe, text_table, varying_keys
from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, integer, warn
from hpc_kle.formats.paths import as_path
from hpc_kle.formats.text import read_text

_TABLES = ("case", "sweep", "slurm")
_ORIGIN = "frozen-origin.json"  # beside a frozen job: the original's folder, and the flags given with it
_PROBES = 100  # entries of each list in [sweep] that are checked before a large job starts


@dataclass
class Job:
    """The distinct cases of a job, by id and in the job's order. `slurm` is that table, unchecked.

    `home` is the folder of the user's own files. It differs from `folder` only in a frozen copy of a job.
    `unmade` counts the combinations that `expand` has yet to turn into cases.
    """

    folder: Path
    path: Path | None = None
    text: str = ""
    cases: dict[str, Case] = field(default_factory=dict)
    duplicates: int = 0
    threads: int | None = None
    slurm: dict[str, Any] = field(default_factory=dict)
    grids: list[tuple[Keys, Domain]] = field(default_factory=list)
    imports: Imports = field(default_factory=Imports)
    analysis: Any = None  # one that was given beside the job, in place of its own
    timeout: float | None = None  # likewise
    unmade: int = 0

    def __post_init__(self) -> None:
        self.inputs = Inputs(self.folder)
        self.home = self.folder
        self._varying: tuple[int, list[str]] = 0, []
        self._warned_of_collapse = False
        self._maker: CaseMaker | None = None
        self._places: Iterator[Place] = iter(())
        self._choose: Callable[..., str] | None = None

    def choose_ids(self, choose: Callable[..., str]) -> None:
        """Give all cases, even those yet to be made, their ids in a store. `choose` is `Places.choose`."""
        self._choose = choose
        made = list(self.cases.values())
        self.cases.clear()
        for case in map(self._named, made):
            self.cases.setdefault(case.id, case)

    def _named(self, case: Case) -> Case:
        """The case under the id that it has in the store, and among the job's other cases."""
        chosen = case.id
        if (other := self.cases.get(case.box_id)) and other.place != case.place:
            chosen = case.full_id
        elif self._choose:
            chosen = self._choose(case.id, case.box_id, case.full_id, case.grid, case.place)
        return case if chosen == case.id else replace(case, id=chosen)

    def expand(self, count: int) -> list[Case]:
        """Make up to `count` more of the combinations, and return the new cases among them."""
        with _naming(self):
            return self._expand(count)

    def _expand(self, count: int) -> list[Case]:
        if (maker := self._maker) is None:
            return []
        made = []
        new = []
        with collector_paused():
            for case in map(self._named, list(map(maker.make, itertools.islice(self._places, count)))):
                made.append(case)
                if self.cases.setdefault(case.id, case) is case:
                    new.append(case)
        dropped = ((self.cases[case.id], case) for case in made if self.cases[case.id] is not case)
        texts = (collapse_warning(kept.params, case.params) for kept, case in dropped if case.analysis)
        if not self._warned_of_collapse and (text := next(filter(None, texts), "")):
            self._warned_of_collapse = True
            warn(f"{self.path or 'The job'}: {text}")
        self.duplicates += len(made) - len(new)
        self.unmade -= len(made)
        if not self.unmade:
            self._maker = None
            maker.tell_kernels_apart(self.cases.values())
            if maker.units_warning:
                warn(f"{self.path or 'The job'}: {maker.units_warning}")
        return new

    def params(self) -> dict[str, dict[str, Any]]:
        """The job keys of each case, by id."""
        return {case.id: case.params for case in self.cases.values()}

    def varying_keys(self) -> list[str]:
        """The job keys in which the cases made so far differ."""
        seen, keys = self._varying
        # While cases are still being made, look again only once their number has doubled.
        if len(self.cases) > (2 * seen if self.unmade else seen):
            keys = varying_keys([case.params for case in self.cases.values()])
            self._varying = len(self.cases), keys
        return keys

    def case_name(self, case_id: str) -> str:
        """An id with the keys that set its case apart."""
        return f"{case_id} {describe(self.cases[case_id].params, self.varying_keys())}".strip()

    def grid_table(self, limit: int | None) -> str:
        """A table of the job's distinct grids."""
        one_for_each = {id(case.grid): case for case in self.cases.values()}
        masks = {case.grid: case.params["mask"] for case in one_for_each.values()}
        return text_table(["mask", "grid"], [[mask, grid] for grid, mask in masks.items()], limit)

    def share(self, index: int, count: int) -> set[str]:
        """The ids in share `index` of `count`, counted from 0.

        The cases are dealt out by size. That depends only on the job, not on the machine or on what is done.
        """
        if not 0 <= index < count:
            raise InputError(f"There is no share {index}/{count}. In I/K, I runs from 0 to K - 1.")
        # A case's `id` depends on the store, so the order goes by its two ids that do not.
        cases = {case.box_id + case.full_id: case for case in self.cases.values()}
        sizes = {name: case.grid.n_active * (case.request.modes or 1) for name, case in cases.items()}
        return {cases[name].id for name in hand_out_order(sizes)[index::count]}

    def freeze(self, folder: Path) -> Path:
        """Copy a job file, its grids, inputs and modules into a new folder; return the copy's path.

        The copy has the same cases, whatever then becomes of the originals.
        """
        if self.path is None:
            raise InputError("Only a job file can be frozen, not a dict.")
        folder.mkdir(parents=True)
        for keys, grid in self.grids:
            freeze_grid(keys, grid, folder)
        self.inputs.freeze(folder)
        copy_modules(self.imports.files, self.folder, folder)
        origin = {"home": str(self.home), "analysis": self.analysis, "timeout": self.timeout}
        (folder / _ORIGIN).write_text(json.dumps(origin))
        copy = folder / self.path.name
        copy.write_text(self.text, encoding="utf-8")
        return copy


def load_job(
    source: str | os.PathLike[str] | Mapping[str, Any],
    analysis: Any = None,
    *,
    timeout: float | None = None,
    at_once: int | None = None,
) -> Job:
    """Read and check a job. Paths in a file start from its folder, and in a dict from the current one.

    `analysis` takes the place of that key in [case], and `timeout` of that key in every case.

    A job of more than `at_once` combinations may come with only its first cases made and a spread of the
    others checked. The rest are left to `Job.expand`.
    """
    if isinstance(source, Mapping):
        job = Job(Path.cwd())
    elif isinstance(source, str | os.PathLike):
        path = as_path("job", source)
        job = Job(path.absolute().parent, path, read_text(path))
    else:
        raise InputError(f"job is {source!r}, but must be the path of a job file, or a dict.")
    job.analysis = analysis
    job.timeout = timeout
    if job.path and (origin := job.folder / _ORIGIN).exists():
        noted = json.loads(origin.read_text())
        job.home = Path(noted["home"])
        job.analysis = analysis or noted["analysis"]
        job.timeout = noted.get("timeout") if timeout is None else timeout
    with _naming(job), importing_from(job.folder) as job.imports, collector_paused():
        _fill(job, source if isinstance(source, Mapping) else parse_toml(job.text), at_once)
    return job


@contextmanager
def _naming(job: Job) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{job.path or 'The job'}: {error}") from error.__cause__


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a user's TOML text, or an InputError that quotes the bad line."""
    # Text pasted from a web page or a word processor brings spaces that TOML does not know.
    string_or_space = r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|[\u00a0\u2007\u202f\u200b]"""
    text = re.sub(string_or_space, lambda match: match[1] or " ", text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        raise InputError(
            f"This is not valid TOML. {error}{f': {line!r}' if line else ''}. Text needs straight quotes, "
            "decimals a point (0.5), paths forward slashes, and true and false lower case."
        ) from None
    except RecursionError:
        raise InputError("Its lists are nested too deeply to read.") from None


def _fill(job: Job, content: Mapping[str, Any], at_once: int | None) -> None:
    for key in content.keys() & {*CASE_KEYS}:
        raise InputError(f"{key} stands outside any table. Put it under [case].")
    tables = checked_table(content, "It", _TABLES)
    if not tables.keys() - {"slurm"}:
        raise InputError("It has no [case] table. `hpc-kle init` writes a job to start from.")
    shared = case_keys(tables.get("case", {}), "[case]", "threads")
    if (threads := shared.pop("threads", None)) is not None:
        job.threads = integer("threads", threads)
    checked_table(tables.get("slurm", {}), "[slurm]")
    job.slurm = dict(tables.get("slurm", {}))
    axes = sweep_axes(tables.get("sweep", {}))
    if job.analysis is not None:
        if any("analysis" in entry for axis in axes for entry in axis):
            raise InputError("[sweep] sets analysis, so --analysis cannot. Leave out one of them.")
        shared["analysis"] = job.analysis
    if job.timeout is not None:
        shared["timeout"] = checked_timeout(job.timeout)
        for entry in itertools.chain(*axes):
            entry.pop("timeout", None)
    job._maker = maker = CaseMaker(shared, axes, job.inputs, job.folder)
    job._places = itertools.product(*(range(len(axis)) for axis in axes))  # the last axis varies fastest
    job.grids = maker.grids
    job.unmade = math.prod(map(len, axes))
    # A user's kernel imports its module when it is made, and the job's folder is on the path only now.
    all_now = at_once is None or job.unmade <= at_once or maker.has_users_kernels
    job._expand(job.unmade if all_now else _PROBES)
    if job.unmade:
        for place in _spread(list(map(len, axes))):
            maker.make(place)


def _spread(lengths: list[int]) -> Iterator[Place]:
    """Places at even steps along each axis, up to its last entry. Making their cases finds most mistakes."""
    for axis, length in enumerate(lengths):
        for entry in range(length - 1, 0, -math.ceil(length / _PROBES)):
            yield tuple(entry if other == axis else 0 for other in range(len(lengths)))
