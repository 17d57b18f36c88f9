"""The C kernels' libraries, compiled at first use and kept in a cache."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from .notice import announce

# Without fused multiply-adds, the results are the same on every processor.
_FLAGS = ["-O2", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC", "-pthread", "-pipe"]


def cache_folder() -> Path:
    """Beside that of DOLFINx's forms."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "dolfin-l0")


def source_of(path: Path) -> str:
    """A C file with its own headers in place."""
    text = path.read_text("utf-8")
    return re.sub(r'#include "(.+)"', lambda found: source_of(path.parent / found[1]), text)


@cache
def library(source: str) -> ctypes.CDLL:
    """From the cache, or compiled now. A cache that is full, read-only or damaged does no harm."""
    key = _digest(
        repr((source, os.environ.get("CC"), _FLAGS, sys.platform, platform.machine())).encode()
    )
    with suppress(OSError):
        for cached in cache_folder().glob(f"{key}-*.so"):
            with suppress(OSError):  # it may be for another machine's C library
                if cached.stem == f"{key}-{_digest(cached.read_bytes())}":  # or it might crash
                    return ctypes.CDLL(str(cached))
    with tempfile.TemporaryDirectory() as folder:
        _compile(source, built := Path(folder, "kernels.so"))
        cached = cache_folder() / f"{key}-{_digest(built.read_bytes())}.so"
        with suppress(OSError):
            cached.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=cached.parent) as beside:
                os.replace(shutil.copy(built, beside), cached)  # others see all of it or nothing
            return ctypes.CDLL(str(cached))
        return ctypes.CDLL(str(built))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _compile(source: str, target: Path) -> None:
    announce()
    choices = (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc", "gcc", "clang")
    commands = (shlex.split(choice) for choice in choices if choice)
    if (compiler := next((words for words in commands if shutil.which(words[0])), None)) is None:
        raise RuntimeError(
            "dolfin_l0 compiles its kernels at first use, and finds no C compiler. Install one or "
            "set CC; or run `dolfin-l0 check` on a machine that has one and shares "
            f"'{cache_folder()}'."
        )
    command = [*compiler, *_FLAGS, "-x", "c", "-", "-o", str(target), "-lm"]
    run = subprocess.run(command, input=source.encode(), capture_output=True)
    if run.returncode:
        said = run.stderr.decode(errors="replace")
        raise RuntimeError(f"{compiler[0]} could not compile the kernels of dolfin_l0:\n{said}")
