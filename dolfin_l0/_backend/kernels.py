"""Calls to the C file that lies beside a module.

The loops that NumPy cannot express are in C, since DOLFINx needs a compiler anyway, and it takes
a tenth of the time of a just-in-time compiler for Python. cffi checks no array's type and forgets
``const``, so those are read from the declarations here.
"""

import re
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .collective import together
from .compiling import FUNCTION, STRUCT, library

_TYPES: dict[str, Any] = {"double": np.float64, "bool": np.bool_}
_TYPES |= {"uint8_t": np.uint8, "int32_t": np.int32, "int64_t": np.int64}


class _Variable(NamedTuple):
    """An argument or a field. One of a struct's type is always a pointer."""

    name: str
    kind: str
    pointer: bool
    const: bool

    def passed(self, ffi: Any, value: Any) -> Any:
        """What cffi takes for a value. An array lives as long as that does."""
        if not self.pointer:
            return value.item() if isinstance(value, np.generic) else value
        if self.kind not in _TYPES:
            return ffi.cast("void *", value)  # another library may have made it
        if self.const:
            value = np.ascontiguousarray(value, _TYPES[self.kind])
        elif value.dtype != _TYPES[self.kind] or not value.flags.carray:
            raise TypeError(f"{self.name} must be a contiguous, writable array of {self.kind}.")
        return ffi.from_buffer(f"{self.kind}[]", value)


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
        basic: Whether every call of `minimize` needs it. All such are compiled as one.
        constants: Macros for the compiler.
    """

    _basic: ClassVar[list["Kernels"]] = []

    def __init__(self, module: str, *, basic: bool = False, **constants: int) -> None:
        self._path, self._constants = Path(module).with_suffix(".c"), constants
        self._group = self._basic if basic else []
        self._group.append(self)

    @classmethod
    def load_basic(cls, comm: MPI.Comm) -> None:
        """`load` all that are basic."""
        cls._basic[0].load(comm)

    def load(self, comm: MPI.Comm) -> None:
        """Compile now, so that a failure is raised on all ranks. Collective."""
        for turn in (comm.rank == 0, comm.rank > 0):  # the others find rank 0's work in the cache
            with together(comm):
                if turn:
                    library(self._source)

    @cached_property
    def _source(self) -> str:
        included, text = set[Path](), ""
        for own in sorted(self._group, key=lambda kernels: kernels._path):
            text += "".join(f"#define {name} {value}\n" for name, value in own._constants.items())
            text += _with_headers(own._path, included)
        return re.sub(r"//.*", "", text).replace("PetscInt", f"{np.dtype(PETSc.IntType).name}_t")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        for result, own, arguments in FUNCTION.findall(self._source):
            if own == name:
                made = _function(library(self._source), name, result, _variables(arguments))
                return self.__dict__.setdefault(name, made)
        for fields, own in STRUCT.findall(self._source):
            if own == name:
                made = _struct(library(self._source).ffi, name, _variables(fields))
                return self.__dict__.setdefault(name, made)
        raise AttributeError(name)


def _with_headers(path: Path, included: set[Path]) -> str:
    """A C file with its own headers in place, each at most once."""
    if (path := path.resolve()) in included:
        return ""
    included.add(path)
    return re.sub(
        r'#include "(.+)"',
        lambda found: _with_headers(path.parent / found[1], included),
        path.read_text("utf-8"),
    )


def _function(own: Any, name: str, result: str, arguments: list[_Variable]) -> Callable[..., Any]:
    compiled, ffi = getattr(own, name), own.ffi

    def call(*values: Any) -> Any:
        answer = compiled(*[a.passed(ffi, v) for a, v in zip(arguments, values, strict=True)])
        if result == "Status" and answer:
            raise MemoryError(f"The kernel {name} ran out of memory.")
        return answer

    return call


def _struct(ffi: Any, name: str, fields: list[_Variable]) -> Callable[..., Any]:
    def make(**values: Any) -> Any:
        held = [field.passed(ffi, values[field.name]) for field in fields]
        return ffi.gc(ffi.new(f"{name} *", held), lambda _: held)

    return make
