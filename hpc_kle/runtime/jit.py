"""How the package's functions are compiled and cached."""

import os
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

config: Any = numba.config
njit: Any = numba.njit  # Numba's own annotations omit settings and options that are used here

# Numba's cache has no lock, but it replaces files atomically. Ranks that compile at once are therefore safe
# as long as all of them write the same thing under one name: one signature, and one kind of processor.
_PROCESSOR = (
    f"{zlib.crc32(llvm.get_host_cpu_features().flatten().encode() + llvm.get_host_cpu_name().encode()):x}"
)

# The modules that compile functions when they are imported.
COMPILED_MODULES = (
    "runtime.blocks",
    "runtime.normals",
    "operator.multipole.strips",
    "operator.toeplitz.fft",
    "fields.on_mesh.sequential",
    "fields.on_grid.synthesis",
    "fields.constrained.moves",
)


def warm_cache() -> None:
    """Compile all of the package's functions into the cache, so that later processes only load them."""
    for name in COMPILED_MODULES:
        import_module(f"hpc_kle.{name}")


def _private_folder() -> str:
    """A folder for the cache when neither the install nor the home is writable."""
    if not hasattr(os, "getuid"):  # Windows, whose folder for temporary files may be shared with others
        return str(Path(os.environ["LOCALAPPDATA"], "hpc-kle", "cache"))
    folder = Path(tempfile.gettempdir(), f"hpc-kle-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:  # the cache is code: trust only our own
        raise PermissionError(folder)
    return str(folder)


def compiled(signature: str, *, reorder_sums: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function now, free of the GIL, for its one signature.

    `reorder_sums` lets the compiler reassociate and fuse arithmetic, which it needs to vectorise a sum.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": reorder_sums and {"reassoc", "contract"}}

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_PROCESSOR}"
        usual = config.CACHE_DIR
        for folder in (lambda: usual, _private_folder):
            try:
                config.CACHE_DIR = folder()
                return _cached(function, signature, options)
            except Exception:  # there is nowhere to write, or the disk is full
                continue
            finally:
                config.CACHE_DIR = usual
        return njit(signature, **options)(function)

    return decorate


def _cached(function: Callable[..., Any], signature: str, options: dict[str, Any]) -> Any:
    """Load a function from the cache, or compile it into the cache. A damaged entry is replaced."""
    with suppress(Exception):  # unpickling a damaged file can raise almost anything
        return njit(signature, cache=True, **options)(function)
    njit(cache=True, **options)(function).recompile()  # with no signature, this only empties its entry
    return njit(signature, cache=True, **options)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function as part of its callers. They must be in its file, or their cache goes stale."""
    return njit(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
