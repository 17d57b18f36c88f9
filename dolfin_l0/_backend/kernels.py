"""Calls to the C file that lies beside a module.

The loops that NumPy cannot express are in C, since DOLFINx needs a compiler anyway, and it takes
a tenth of the time of a just-in-time compiler for Python. Types are read from the C declarations,
so that an array of another type or layout never reaches a kernel.
"""

import ctypes
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .collective import together
from .compiling import library, source_of
from .threads import available_cores

_TYPES: dict[str, Any] = {"double": np.float64, "bool": np.bool_, "PetscInt": PETSc.IntType}
_TYPES |= {"uint8_t": np.uint8, "int32_t": np.int32, "int64_t": np.int64}
_FUNCTION = re.compile(r"^(\w+) (\w+)\(([^)]*)\) \{", re.M)
_STRUCT = re.compile(r"^typedef struct \{([^}]*)\} (\w+);", re.M)
_LOADED: set[str] = set()


class _Variable(NamedTuple):
    """An argument or a field. One of a struct's type is always a pointer."""

    name: str
    kind: str
    pointer: bool
    const: bool

    @property
    def ctype(self) -> Any:
        return ctypes.c_void_p if self.pointer else np.ctypeslib.as_ctypes_type(_TYPES[self.kind])

    def passed(self, value: Any, held: list[Any]) -> Any:
        """What ctypes takes for a value. Whatever must outlive the call is added to ``held``."""
        if not self.pointer:
            return value.item() if isinstance(value, np.generic) else value
        if self.kind not in _TYPES:
            held.append(value)
            return ctypes.addressof(value)
        if self.const:
            value = np.ascontiguousarray(value, _TYPES[self.kind])
        elif value.dtype != _TYPES[self.kind] or not value.flags.carray:
            raise TypeError(f"{self.name} must be a contiguous, writable array of {self.kind}.")
        held.append(value)
        return value.ctypes.data


def _variables(text: str) -> list[_Variable]:
    """Those of a list of arguments or of declarations, in which a type may serve several."""
    found, kind, const = [], "", False
    for part in filter(str.strip, re.split("[,;]", text)):
        *words, name = part.replace("*", " ").split()
        if words:
            kind, const = words[-1], "const" in words
        found.append(_Variable(name, kind, "*" in part, const))
    return found


class Kernels:
    """The functions and structs of a C file, as attributes. It is compiled at first use.

    Arrays for ``const`` pointers are converted if need be. A function of the type ``Status``
    raises a MemoryError if it fails. A struct is made from keywords, and keeps its arrays alive.

    Args:
        module: The ``__file__`` of the module of the same name.
        basic: Whether every call of `minimize` needs it.
        constants: Macros for the compiler.
    """

    _basic: ClassVar[list["Kernels"]] = []

    def __init__(self, module: str, *, basic: bool = False, **constants: int) -> None:
        self._path = Path(module).with_suffix(".c")
        self._constants = constants | {"PetscInt": f"{np.dtype(PETSc.IntType).name}_t"}
        if basic:
            self._basic.append(self)

    @classmethod
    def load_basic(cls, comm: MPI.Comm) -> None:
        """`load` all that are basic."""
        _load(comm, cls._basic)

    def load(self, comm: MPI.Comm) -> None:
        """Compile now, so that a failure is raised on all ranks. Collective."""
        _load(comm, [self])

    @cached_property
    def _source(self) -> str:
        macros = "".join(f"#define {name} {value}\n" for name, value in self._constants.items())
        return macros + re.sub(r"//.*", "", source_of(self._path))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        for result, own, arguments in _FUNCTION.findall(self._source) * (name[0] != "_"):
            if own == name:
                made = _function(library(self._source)[name], result, _variables(arguments))
                return self.__dict__.setdefault(name, made)
        for fields, own in _STRUCT.findall(self._source):
            if own == name:
                return self.__dict__.setdefault(name, _struct(name, _variables(fields)))
        raise AttributeError(name)


def _load(comm: MPI.Comm, wanted: list[Kernels]) -> None:
    """Rank 0 goes first, so that the others find its work in the cache."""
    missing = [kernels._source for kernels in wanted if kernels._source not in _LOADED]
    for turn in (comm.rank == 0, comm.rank > 0):
        with together(comm), ThreadPoolExecutor(available_cores()) as pool:
            list(pool.map(library, missing * turn))
    _LOADED.update(missing)


def _function(compiled: Any, result: str, arguments: list[_Variable]) -> Callable[..., Any]:
    compiled.argtypes = [argument.ctype for argument in arguments]
    kind = _TYPES.get("int32_t" if result == "Status" else result)
    compiled.restype = kind and np.ctypeslib.as_ctypes_type(kind)

    def call(*values: Any) -> Any:
        held: list[Any] = []
        answer = compiled(*[a.passed(v, held) for a, v in zip(arguments, values, strict=True)])
        if result == "Status" and answer:
            raise MemoryError(f"The kernel {compiled.__name__} ran out of memory.")
        return answer

    return call


def _struct(name: str, fields: list[_Variable]) -> Callable[..., Any]:
    layout = type(name, (ctypes.Structure,), {"_fields_": [(f.name, f.ctype) for f in fields]})

    def make(**values: Any) -> Any:
        held: list[Any] = []
        struct = layout(*[field.passed(values[field.name], held) for field in fields])
        struct.held = held
        return struct

    return make
