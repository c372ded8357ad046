"""Which of a user's modules a function imports, and how it uses them. This reads its bytecode."""

import ast
import dis
import importlib
import importlib.util
import os
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

# While a job loads, this collects the files that count in an id although they were not imported.
UNIMPORTED_FILES: ContextVar[set[Path]] = ContextVar("unimported_files")

_STANDARD_FOLDERS = tuple(
    os.path.realpath(folder) + os.sep
    for folder in (sysconfig.get_path("stdlib"), sysconfig.get_config_var("DESTSHARED") or os.__file__)
)
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FAST", "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_IMPORTERS = ("import_module", "__import__")
_PADDING = ("EXTENDED_ARG", "PUSH_NULL", "PRECALL", "NOP", "COPY")

_Step = tuple[str, Any]  # an instruction's name and its argument


def is_users(module: str | None, file: str | None) -> bool:
    """Whether a module is the user's own, and not part of Python, hpc-kle or an installed library."""
    name = (module or "").partition(".")[0]
    file = file or ""
    if name == "hpc_kle":
        return False
    # A user's module may have a standard module's name, as wave.py does. Only its place tells them apart.
    is_standard = name in sys.stdlib_module_names and name != "__main__"
    if is_standard and (os.sep not in file or os.path.realpath(file).startswith(_STANDARD_FOLDERS)):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_codes(constant)


class ModuleUse:
    """How one function uses modules. Making this imports the user's modules that the function would import.

    `names` has every global and attribute that its code names. `imported` has the user's modules that it
    imports when it runs. If it computes the name of a module, `unimported` has the text of all that it could
    mean. `passed_on` has the id() of each module with which it does more than name an attribute, as in
    `settings.RATE`. `thorough` is as for `fingerprint`.
    """

    def __init__(self, function: FunctionType, *, thorough: bool) -> None:
        codes = list(nested_codes(function.__code__))
        self.names = frozenset(name for code in codes for name in code.co_names)
        self.imported: list[ModuleType] = []
        self.unimported: list[tuple[str, str]] = []
        self._globals = function.__globals__
        self._variables = _bound_variables(function)
        self.passed_on: set[int] = set()
        steps = [step for code in codes for step in _steps(code)]
        for place, (operation, _) in enumerate(steps):
            if operation == "IMPORT_NAME":
                self._note_import(steps, place, thorough=thorough)
        for place, (operation, name) in enumerate(steps):
            if operation.startswith(_LOADS):
                self._note_variable(self._value(operation, name), steps, place + 1)
            if operation.startswith((*_LOADS, *_ATTRIBUTES)) and self._is_importer(operation, name):
                self._note_importer(steps[place + 1 : place + 3])

    def _value(self, operation: str, name: str) -> Any:
        is_global = operation in ("LOAD_GLOBAL", "LOAD_NAME") and name in self._globals
        return self._globals[name] if is_global else self._variables.get(name)

    def _note_variable(self, value: Any, steps: list[_Step], place: int) -> None:
        """Follow a chain such as `package.settings.RATE`. A module at its end is passed on."""
        while isinstance(value, ModuleType):
            operation, name = steps[place]
            if operation not in (*_ATTRIBUTES, "STORE_ATTR") or name == "__dict__":
                self.passed_on.add(id(value))
                return
            value = vars(value).get(name)
            place = place + 1

    def _note_import(self, steps: list[_Step], place: int, *, thorough: bool) -> None:
        (_, level), (_, members), (_, written) = steps[place - 2 : place + 1]
        with suppress(Exception):  # an import that fails will fail the case, with its traceback
            name = importlib.util.resolve_name("." * level + written, self._globals.get("__package__"))
            if not _names_users_module(name):
                return
            module = importlib.__import__(name, fromlist=members or ())
            self.imported.append(module if thorough or level else sys.modules[name])
            value: Any = module
            for operation, argument in steps[place + 1 :]:  # these bind the statement's variables
                if operation == "IMPORT_FROM":
                    value = getattr(module if members else value, argument, None)
                elif operation.startswith("STORE_"):
                    self._variables[argument] = value
                elif operation not in ("SWAP", "POP_TOP"):
                    break

    def _is_importer(self, operation: str, name: str) -> bool:
        return name in _IMPORTERS or self._value(operation, name) is importlib.import_module

    def _note_importer(self, following: list[_Step]) -> None:
        """Note a call of `import_module`, given the steps that make its argument."""
        operation, argument = following[0]
        call, _ = following[-1]
        name = argument if operation == "LOAD_CONST" else None
        if operation == "LOAD_GLOBAL":
            name = self._globals.get(argument)
        if call != "CALL" or not isinstance(name, str):
            self.unimported = self.unimported or _neighbours(self._globals)
            return
        with suppress(Exception):
            if _names_users_module(name):
                self.imported.append(module := importlib.import_module(name))
                self.passed_on.add(id(module))


def _steps(code: CodeType) -> Iterator[_Step]:
    for step in dis.get_instructions(code):
        if step.opname.count("_FAST") == 2:  # Python 3.13 joins two such instructions into one
            yield f"{step.opname.partition('_')[0]}_FAST", step.argval[0]
            yield "STORE_FAST" if step.opname.endswith("STORE_FAST") else "LOAD_FAST", step.argval[1]
        elif step.opname not in _PADDING:
            yield step.opname, step.argval


def _bound_variables(function: FunctionType) -> dict[str, Any]:
    """The values of a function's closure, and the defaults of its arguments."""
    code = function.__code__
    defaults = function.__defaults__ or ()
    variables = dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not yet assigned
            variables[name] = cell.cell_contents
    return variables | (function.__kwdefaults__ or {})


def _names_users_module(name: str) -> bool:
    spec = importlib.util.find_spec(name.partition(".")[0])
    return bool(
        spec and is_users(spec.name, spec.origin or next(iter(spec.submodule_search_locations or ())))
    )


def _neighbours(variables: dict[str, Any]) -> list[tuple[str, str]]:
    """The path and the code of each other module beside the one with these globals. None is imported."""
    own = Path(variables.get("__file__") or "notebook").absolute()
    package = variables.get("__package__")
    folder = own.parents[package.count(".") + 1 if package else 0]
    files = sorted(file for file in _module_files(folder) if file != own)
    UNIMPORTED_FILES.get(set()).update(files)
    return [(file.relative_to(folder).as_posix(), _normalised(file.read_bytes())) for file in files]


def _module_files(folder: Path) -> Iterator[Path]:
    """The modules in a folder and in its packages. A subfolder with no module of its own is passed over."""
    for path in folder.iterdir():
        if path.suffix == ".py" and path.is_file():
            yield path
        elif path.name.isidentifier() and not path.is_symlink() and any(path.glob("*.py")):
            yield from _module_files(path)


def _normalised(source: bytes) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.unparse(ast.parse(source))
    except (SyntaxError, ValueError):
        return repr(source)
