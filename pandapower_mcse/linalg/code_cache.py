"""Keeps compiled code on disk, in the user's cache folder. Any fault of it is a miss.

numba's own cache does not serve. It writes into the installed package, where pip leaves its files
behind. It watches only a function's own file, and it raises when it meets a stale or damaged one.

Here each build, which is one state of the source with one set of libraries, has a folder. In it,
each function and signature has a file: a checksum, then numba's pickle of the machine code.
This rests on private parts of numba, so only `numba_internals.py` imports it, after a trial.
"""

import hashlib
import logging
import math
import pickle
import shutil
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import serialize
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from ..files import replacing

logger = logging.getLogger(__name__)

Signature = tuple[numba.types.Type, ...]

_NAME = "pandapower-mcse"
_KEPT_BUILDS = 8  # several environments may share the folder
_SAME_WAIT = 10.0  # seconds after one compilation within which the next is not announced
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _build_key() -> str | None:
    """Return a digest of all that machine code depends on, or None if the source cannot be read.

    The whole package counts, since a loop takes in constants and records from other files.
    """
    package = Path(__file__).parents[1]
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest = hashlib.sha256(repr(versions).encode())
    try:
        sources = sorted(package.rglob("[!.]*.py"))
        for path in sources:
            digest.update(path.relative_to(package).as_posix().encode())
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest()[:32] if sources else None


# Taken at import: after a later edit, the files would no longer be the code that runs.
_BUILD_KEY = _build_key()


def _build_folder() -> Path:
    if _BUILD_KEY is None:
        raise OSError("the package's source cannot be read")
    if numba.config.CACHE_DIR:
        root = Path(numba.config.CACHE_DIR, _NAME)
    else:
        root = platformdirs.user_cache_path(_NAME, appauthor=False)
    return root / f"build-{_BUILD_KEY}"


def _remove_old_builds(root: Path) -> None:
    with suppress(OSError):  # another process may be at the same work
        builds = sorted(root.glob("build-*"), key=lambda folder: folder.stat().st_mtime)
        for folder in builds[:-_KEPT_BUILDS]:
            shutil.rmtree(folder)


@cache
def _say_once_that_nothing_is_kept() -> None:
    if sys.stderr is not None:
        sys.stderr.write(
            "pandapower-mcse cannot keep its compiled code, so each process compiles anew. "
            "Set NUMBA_CACHE_DIR to a folder that it may write to.\n"
        )


class CodeCache(NullCache):
    """The machine code of one function. numba calls the two methods under its compiler lock."""

    _compiled_at = -math.inf  # when any function last began or ended compiling

    def __init__(self, function_name: str) -> None:
        self._function_name = function_name

    def _path(self, signature: Signature, processor: object) -> Path:
        settings = (numba.config.BOUNDSCHECK, numba.config.OPT)
        variant = hashlib.sha256(repr((signature, processor, settings)).encode())
        return _build_folder() / f"{self._function_name}-{variant.hexdigest()[:32]}"

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        """Return the stored code for these argument types, or None if it has to be compiled."""
        try:
            context.refresh()
            stored = self._path(signature, context.codegen().magic_tuple()).read_bytes()
            checksum = stored[:_CHECKSUM_BYTES]
            code = stored[_CHECKSUM_BYTES:]
            # Damaged machine code would crash the process, and raise nothing.
            if hashlib.sha256(code).digest() != checksum:
                raise ValueError("the file is damaged")
            return CompileResult._rebuild(context, *pickle.loads(code))
        except Exception as error:
            logger.debug("no stored code for %s: %r", self._function_name, error)
        if time.monotonic() > CodeCache._compiled_at + _SAME_WAIT and sys.stderr is not None:
            sys.stderr.write("pandapower-mcse is compiling, once. That takes some seconds.\n")
        CodeCache._compiled_at = time.monotonic()
        return None

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        """Store the code for later processes, if there is a place for it."""
        CodeCache._compiled_at = time.monotonic()
        try:
            if compiled.library.has_dynamic_globals:  # it holds addresses of this process
                return
            path = self._path(signature, compiled.codegen.magic_tuple())
            if not path.parent.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                _remove_old_builds(path.parents[1])
            code = serialize.dumps(compiled._reduce())
            with replacing(path) as temporary:
                temporary.write_bytes(hashlib.sha256(code).digest() + code)
        except Exception as error:
            logger.debug("the code of %s is not stored: %r", self._function_name, error)
            _say_once_that_nothing_is_kept()
