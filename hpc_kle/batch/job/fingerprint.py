"""A digest of a user's function, which changes when what the function computes may have changed.

It covers the function's code and all that the code names: defaults, closures, constants, arrays, and the
user's other functions and classes. Installed libraries count by name. The function is never called.

Of a user's module, only the attributes that the code names count. But if the module itself is passed on, as
in `simulate(settings)`, any attribute may be read, and so all of them count.
"""

import ast
import copy
import functools
import hashlib
import inspect
import linecache
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from hpc_kle.batch.job.module_use import ModuleUse, is_users, nested_codes

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, PurePath)


@dataclass(frozen=True)
class _Named:
    """A module of which a function reads only the attributes that its code names."""

    module: ModuleType
    use: ModuleUse


def fingerprint(function: object, *, thorough: bool = False) -> str:
    """The digest. Comments, layout, docstrings and the names of the function and its file do not enter.

    `thorough` adds special methods such as `__init__`, and the submodules and relative imports inside a
    function. It is not used for kernels, since the ids of their cases must not change.
    """
    return hashlib.sha256(repr(_describe(function, [], thorough=thorough)).encode()).hexdigest()


def _describe(value: Any, parents: list[int], thorough: bool = False) -> Any:
    """Nested plain data for `value`. `parents` has the id() of each value that leads to it."""
    value, use = (value.module, value.use) if isinstance(value, _Named) else (value, None)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, _PLAIN):
        return repr(value)
    if id(value) in parents:
        return "cycle"
    inner = functools.partial(_describe, parents=[*parents, id(value)], thorough=thorough)
    if isinstance(value, list | tuple | np.ndarray):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(inner(item)) for item in value)
    if isinstance(value, dict):
        return sorted(repr((inner(key), inner(item))) for key, item in value.items())
    if isinstance(value, ModuleType):
        if not is_users(value.__name__, vars(value).get("__file__")):
            return value.__name__
        if use is None:
            return inner({name: item for name, item in vars(value).items() if not name.startswith("__")})
        return inner(_marked({name: item for name, item in vars(value).items() if name in use.names}, use))
    if isinstance(value, FunctionType):
        return _describe_function(value, [*parents, id(value)], thorough)
    if isinstance(value, MethodType):
        return inner(value.__func__), inner(value.__self__)
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, property):
        return inner(value.fget)
    if isinstance(value, type):
        if not is_users(value.__module__, getattr(sys.modules.get(value.__module__), "__file__", None)):
            return value.__qualname__
        members = {
            k: v for k, v in vars(value).items() if not k.startswith(("__", "_abc")) or k == "__call__"
        }
        if thorough:  # methods that a decorator generated have no file, and follow from the rest
            methods = {k: v for k, v in vars(value).items() if isinstance(v, FunctionType)}
            members |= {k: v for k, v in methods.items() if v.__code__.co_filename != "<string>"}
        return inner([members, value.__bases__])
    # Of a compiled or cached function only the original counts, since the wrapper's state changes with use.
    if wrapped := getattr(value, "__wrapped__", None):
        return inner(wrapped)
    if isinstance(value, np.ufunc) or inspect.isbuiltin(value):
        owner = getattr(value, "__self__", None)
        return value.__name__, None if isinstance(owner, ModuleType) else inner(owner)
    try:
        kept = value.__reduce_ex__(2)[1:]  # all that pickle would keep
        state: Any = [list(part) if isinstance(part, Iterator) else part for part in kept]
    except Exception:
        state = getattr(value, "__dict__", None)
    return inner([type(value), state])


def _describe_function(function: FunctionType, parents: list[int], thorough: bool) -> Any:
    cells = []
    for cell in function.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            cells.append(None)
    bound = [cells, function.__defaults__, function.__kwdefaults__]
    # The function that a job names is always read, even if it was installed.
    users = is_users(function.__globals__.get("__name__"), function.__code__.co_filename)
    if len(parents) > 1 and not users:
        return function.__qualname__, _describe(bound, parents, thorough=thorough)
    use = ModuleUse(function, thorough=thorough)
    used = {name: item for name, item in function.__globals__.items() if name in use.names}
    text = _source(function.__code__) or _bytecode(function.__code__)
    imported = _marked([*use.imported, *use.unimported], use)
    return text, _describe(
        [[_marked(v, use) for v in bound], _marked(used, use), imported], parents, thorough
    )


def _marked(variables: Any, use: ModuleUse) -> Any:
    """A function's variables, in a dict or a sequence, with `_Named` around each module that stays in it."""

    def mark(value: Any) -> Any:
        stays = isinstance(value, ModuleType) and id(value) not in use.passed_on
        return _Named(value, use) if stays else value

    if isinstance(variables, dict):
        return {name: mark(value) for name, value in variables.items()}
    return None if variables is None else list(map(mark, variables))


def _source(code: CodeType) -> str | None:
    """The function's normalised text, if its file still holds exactly the code that will run."""
    linecache.checkcache(code.co_filename)
    try:
        tree, compiled = _parsed("".join(linecache.getlines(code.co_filename)), code.co_filename)
    except (SyntaxError, ValueError):
        return None
    nodes = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and min(part.lineno for part in [node, *getattr(node, "decorator_list", [])]) == code.co_firstlineno
    ]
    if len(nodes) != 1 or code not in nested_codes(compiled):
        return None
    if isinstance(node := copy.copy(nodes[0]), ast.FunctionDef):
        node.name = "kernel"
        node.body = node.body[ast.get_docstring(node) is not None :]
    return ast.unparse(node)


@functools.lru_cache(maxsize=16)
def _parsed(text: str, filename: str) -> tuple[ast.Module, CodeType]:
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(text)
        return tree, compile(tree, filename, "exec", dont_inherit=True)


def _bytecode(code: CodeType) -> Any:
    """The fallback for a function without a file. It differs between versions of Python."""
    constants = [_bytecode(c) if isinstance(c, CodeType) else _describe(c, []) for c in code.co_consts]
    return code.co_code, code.co_names, constants
