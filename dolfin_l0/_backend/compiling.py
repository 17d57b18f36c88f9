"""The C kernels' libraries, which cffi compiles at first use, and the cache that keeps them."""

import hashlib
import os
import re
import shutil
import sys
import sysconfig
import tempfile
import threading
from contextlib import suppress
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import cffi

FUNCTION = re.compile(r"^(\w+) (\w+)\(([^)]*)\) \{", re.M)
STRUCT = re.compile(r"^typedef (?:struct|enum) \{([^}]*)\} (\w+);", re.M)
# Without fused multiply-adds, the results are the same on every processor. Two libraries may have
# functions of one name, so these are hidden.
_FLAGS = ["-O2", "-g0", "-w", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden"]
_ONE_AT_A_TIME = threading.Lock()  # cffi changes the process's folder while it compiles


def cache_folder() -> Path:
    """Beside that of DOLFINx's forms."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "dolfin-l0")


@cache
def library(source: str) -> Any:
    """Its functions and its ``ffi``. A cache that is full, read-only or damaged does no harm."""
    key = repr((source, os.environ.get("CC"), _FLAGS, sysconfig.get_config_var("SOABI")))
    name = f"kernels_{_digest(key.encode())}"
    for cached in cache_folder().glob(f"{name}-*.so"):
        with suppress(OSError, ImportError):  # it may be for another machine's C library
            if cached.stem == f"{name}-{_digest(cached.read_bytes())}":  # or it might crash
                return _loaded(name, cached)
    with tempfile.TemporaryDirectory() as folder:
        built = _compile(name, source, folder)
        cached = cache_folder() / f"{name}-{_digest(built.read_bytes())}.so"
        with suppress(OSError):
            cached.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cached.parent) as beside:
                os.replace(shutil.copy(built, beside), cached)  # others see all of it or nothing
            return _loaded(name, cached)
        return _loaded(name, built)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _loaded(name: str, path: Path) -> SimpleNamespace:
    spec = spec_from_file_location(name, path)
    assert spec is not None
    module = module_from_spec(spec)
    return SimpleNamespace(ffi=module.ffi, **vars(module.lib))


def _compile(name: str, source: str, folder: str) -> Path:
    """It offers the functions that are not static, and the types that those name."""
    _announce()
    functions = "".join("{} {}({});\n".format(*parts) for parts in FUNCTION.findall(source))
    named = set(re.findall(r"\w+", functions))
    ffi = cffi.FFI()
    ffi.cdef("".join(found[0] for found in STRUCT.finditer(source) if found[2] in named))
    ffi.cdef(functions)
    ffi.set_source(name, source, extra_compile_args=_FLAGS, libraries=["m", "pthread"])
    try:
        with _ONE_AT_A_TIME:
            return Path(ffi.compile(folder))
    except cffi.VerificationError as error:
        raise RuntimeError(
            f"dolfin_l0 could not compile its kernels ({error}). Install a C compiler or set CC; "
            f"or run `dolfin-l0 check` on a machine that has one and shares '{cache_folder()}'."
        ) from None


@cache
def _announce() -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("dolfin-l0: compiling; later runs will reuse this.", file=sys.stderr, flush=True)
