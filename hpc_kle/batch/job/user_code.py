"""A user's own code in a job: importing modules from the job's folder, and checking the `analysis`."""

import importlib
import inspect
import shutil
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from hpc_kle.batch.job.fingerprint import fingerprint
from hpc_kle.batch.job.module_use import UNIMPORTED_FILES
from hpc_kle.batch.job.sweep import Keys
from hpc_kle.batch.text import function_name
from hpc_kle.errors import InputError, did_you_mean


@dataclass
class Imports:
    """The modules of a job's folder that are in use. `fresh` has those that the job was first to import."""

    files: list[Path] = field(default_factory=list)
    fresh: dict[str, ModuleType] = field(default_factory=dict)
    sources: dict[str, tuple[str, bytes]] = field(default_factory=dict)  # the path and text of fresh modules


@contextmanager
def importing_from(folder: Path) -> Iterator[Imports]:
    """Let the block import modules from `folder`, afresh. Afterwards the result lists them."""
    imports = Imports()
    before = set(sys.modules)
    had_no_bytecode = sys.dont_write_bytecode
    # Python's bytecode cache would miss an edit made within a second of the last one.
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    unimported: set[Path] = set()
    token = UNIMPORTED_FILES.set(unimported)
    try:
        yield imports
    finally:
        UNIMPORTED_FILES.reset(token)
        # A package with no __init__.py has no file. Left in place, it would hide a later job's namesake.
        for name in [name for name in sys.modules.keys() - before if _is_bare_package(name, folder)]:
            imports.fresh[name] = sys.modules.pop(name)
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = had_no_bytecode
        for name, module in list(sys.modules.items()):
            top = name.partition(".")[0]
            file = getattr(module, "__dict__", {}).get("__file__") or ""
            if top != "hpc_kle" and file.startswith((f"{folder / top}.", f"{folder / top}/")):
                imports.files.append(Path(file))
                if name not in before:
                    imports.fresh[name] = sys.modules.pop(name)
                    if file.endswith(".py"):
                        imports.sources[name] = file, Path(file).read_bytes()
        for path in sorted(path for path in unimported - {*imports.files} if path.is_relative_to(folder)):
            imports.files.append(path)
            name = ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__")
            if name not in before and name.partition(".")[0] not in sys.stdlib_module_names:
                imports.sources[name] = str(path), path.read_bytes()


def _is_bare_package(name: str, folder: Path) -> bool:
    """Whether the imported module of this name is a subfolder of `folder` that has no __init__.py."""
    names = getattr(sys.modules[name], "__dict__", {})
    return not names.get("__file__") and str(folder.joinpath(*name.split("."))) in (
        names.get("__path__") or ()
    )


def copy_modules(files: list[Path], source: Path, target: Path) -> None:
    """Copy the files that `importing_from(source)` listed, so that `target` serves the same imports."""
    for file in files:
        copy = target / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


def import_object(name: str, role: str) -> Any:
    """The object that "module:attribute" names. `role` says what it is for, in messages."""
    module_name, _, attribute = name.partition(":")
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        hint = f"See {frame.filename}, line {frame.lineno}."
        if isinstance(error, ImportError):
            hint = "Put the module beside the job file, or install it."
        elif frame.filename.startswith("<"):
            hint = "Correct it."
        raise InputError(
            f"Cannot import the {role} {name!r}: {type(error).__name__}: {error}. {hint}"
        ) from error
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        place = getattr(module, "__file__", module_name)
        offered = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        raise InputError(f"{place} has no {attribute!r}. {did_you_mean(attribute, offered)}") from None


@dataclass(frozen=True)
class Analysis:
    """A checked function, the name that a store shows for it, and its fingerprint."""

    function: Callable[..., Any]
    name: str
    digest: str


class Analyses:
    """The functions for all the values that a job gives to `analysis`. False stands for none."""

    def __init__(self, values: Iterable[Any]) -> None:
        distinct = {_key(value): value for value in values if value is not None and value is not False}
        self._built = {key: _checked_analysis(value) for key, value in distinct.items()}
        self._namesakes = Counter(name for name, _ in {(a.name, a.digest) for a in self._built.values()})

    def find(self, keys: Keys) -> tuple[Analysis | None, Keys]:
        """A case's analysis, and its keys as a store shows them."""
        if (found := self._built.get(_key(keys.get("analysis")))) is None:
            return None, {}
        shown = {"analysis": found.name}
        if self._namesakes[found.name] > 1:  # closures of one function share its name
            shown["analysis_hash"] = f"analysis-{found.digest[:8]}"
        return found, shown


def _key(value: Any) -> str | int:
    return value if isinstance(value, str) else id(value)


def _checked_analysis(value: Any) -> Analysis:
    is_name = isinstance(value, str) and ":" in value
    function = import_object(value.strip(), "analysis") if is_name else value
    if not callable(function):
        raise InputError(
            f'analysis is {value!r}, but must be a function, or name one as in "flow:heads" for the function '
            "heads in flow.py beside the job file. List several in [sweep]."
        )
    name = value.strip() if is_name else function_name(function)
    try:
        (signature := inspect.signature(function, follow_wrapped=False)).bind(None, None)
    except ValueError:  # compiled functions may have no signature
        pass
    except TypeError:
        raise InputError(
            f"The analysis {name} takes {signature}, but is called as function(kle, params). "
            "Give it those two arguments."
        ) from None
    return Analysis(function, name, fingerprint(function, thorough=True))
