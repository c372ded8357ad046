"""A case as bytes for a worker, which has never seen the job or the user's script.

What cases share, such as a grid or a user's function, is pickled separately, so that it is sent only
once. A user's code travels in one of two ways:

- From a module that the job imported by name, it goes by name. The worker imports that module from the text
  that rank 0 read, so an edit during the run changes nothing.
- From a script, a notebook or a module that the user imported, it goes by value, as it is in memory.
"""

import functools
import io
import pickle
import sys
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from hpc_kle.batch.job.case import Case, CellMean
from hpc_kle.batch.job.fingerprint import fingerprint
from hpc_kle.batch.job.module_use import is_users
from hpc_kle.errors import InputError
from hpc_kle.kernels.registry import is_built_in
from hpc_kle.model import Model

_MOST_KEPT = 256  # pickled parts that rank 0 keeps for later cases
CODE_ROLES = ("kernel", "analysis")  # the parts that may hold a user's code
_CACHED_FUNCTION = type(functools.cache(len))
_LOCKS: dict[type, Callable[[], Any]] = {type(make()): make for make in (threading.Lock, threading.RLock)}


class Packer:
    """Rank 0's side. `modules` are those that the job imported by name."""

    def __init__(self, modules: Mapping[str, ModuleType]) -> None:
        self._kept: dict[tuple, bytes] = {}
        self._names: dict[int, tuple[str, ...]] = {}
        for name, module in modules.items():
            self._names |= {id(value): (name, key) for key, value in vars(module).items() if key[:2] != "__"}
        self._names |= {id(module): (name,) for name, module in modules.items()}

    def pack(self, case: Case) -> dict[str, bytes]:
        """The parts of a case by their roles, or an InputError."""
        shared = {part.key: value for part, value in case.model.parts()} | {"analysis": case.analysis}
        # Built-in kernels are small, and most sweeps vary them, so they travel with the case itself.
        built_in = shared.pop("kernel") if all(map(is_built_in, case.model.kernels.values())) else None
        storage = case.storage
        if isinstance(storage.mean, CellMean):
            shared["mean"] = storage.mean
            storage = replace(storage, mean=0.0)
        own = (case.params, case.request, storage, built_in)
        parts = {role: self._part(role, value) for role, value in shared.items() if value is not None}
        return parts | {"case": pickle.dumps(own)}

    def _part(self, role: str, value: Any) -> bytes:
        key = (role, *value, *map(id, value.values())) if role == "kernel" else (role, id(value))
        if key not in self._kept:
            if len(self._kept) == _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            content = self._code(role, value) if role in CODE_ROLES else pickle.dumps((value, ""), protocol=5)
            self._kept[key] = zlib.compress(content, 1)
        return self._kept[key]

    def _code(self, role: str, value: Any) -> bytes:
        with suppress(Exception), _users_modules_by_value():
            return self._dumps((value, ""))
        try:
            # The worker imports those modules instead, and checks that it finds the same code and values.
            return self._dumps((value, fingerprint(value)))
        except Exception as error:
            raise InputError(
                f"The {role} cannot be sent to the solving "
                f"process ({type(error).__name__}: {error}). Open files and connections inside the function, "
                'or put it in a module and name it as "module:function".'
            ) from None

    def _dumps(self, value: Any) -> bytes:
        _Pickler(buffer := io.BytesIO(), self._names).dump(value)
        return buffer.getvalue()


class Unpacker:
    """The worker's side. `sources` has the path and the text of each module that the job imported."""

    def __init__(self, sources: Mapping[str, tuple[str, bytes]]) -> None:
        sys.meta_path.insert(0, _HeldModules(sources))
        for name in sources:  # our libraries may have loaded a standard module that has the name of a user's
            sys.modules.pop(name, None)
        self._last: dict[str, tuple[bytes, Any]] = {}

    def unpack(self, case_id: str, parts: dict[str, bytes]) -> Case:
        """The case that `Packer.pack` was given."""
        params, request, storage, kernels = pickle.loads(parts.pop("case"))
        self._last = {role: (content, self._part(role, content)) for role, content in parts.items()}
        shared = {"kernel": kernels} | {role: value for role, (_, value) in self._last.items()}
        analysis = shared.pop("analysis", None)
        storage = replace(storage, mean=shared.pop("mean", storage.mean))
        return Case(case_id, params, Model.of(shared), request, storage, analysis)

    def _part(self, role: str, content: bytes) -> Any:
        if role in self._last and self._last[role][0] is content:
            return self._last[role][1]
        value, expected = pickle.loads(zlib.decompress(content))
        if expected and fingerprint(value) != expected:
            raise InputError(
                "A module of yours has changed since it was imported, in memory or on disk, and holds "
                "something that cannot be sent to the solving process. Import it afresh, and run again."
            )
        return value


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, names: Mapping[int, tuple[str, ...]]) -> None:
        super().__init__(file, protocol=5)
        self._names = names

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._names:
            return _imported, self._names[id(value)]
        # Pickle refuses locks, and would look for a cached function in the worker's main module.
        if type(value) in _LOCKS:
            return _new_lock, (type(value).__name__,)
        if isinstance(value, _CACHED_FUNCTION) and _is_users_module(sys.modules.get(value.__module__)):
            return _cached_again, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _imported(module: str, name: str | None = None) -> Any:
    return getattr(import_module(module), name) if name else import_module(module)


def _new_lock(kind: str) -> Any:
    return next(make() for lock, make in _LOCKS.items() if lock.__name__ == kind)


def _cached_again(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _is_users_module(module: Any) -> bool:
    names = getattr(module, "__dict__", {})
    name = names.get("__name__")
    file = str(names.get("__file__"))
    return name == "__main__" or (file.endswith(".py") and is_users(name, file))


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    taken = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if name not in taken and _is_users_module(module) and module.__name__ == name
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class _HeldModules:
    """Imports modules from texts in memory."""

    def __init__(self, sources: Mapping[str, tuple[str, bytes]]) -> None:
        self._sources = sources

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in self._sources:
            return None
        file, text = self._sources[name]
        return spec_from_file_location(name, file, loader=_HeldLoader(name, file, text))


class _HeldLoader(SourceFileLoader):
    def __init__(self, name: str, file: str, text: bytes) -> None:
        super().__init__(name, file)
        self._text = text

    def get_code(self, fullname: str | None) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)
