"""The two private parts of numba that the package uses. A trial at import guards each.

Neither changes a result. Without the first, a live call takes up to twice as long. Without the
second, each process compiles anew.
"""

import inspect
import logging
import warnings
from typing import Any

import numba

logger = logging.getLogger(__name__)

_CACHE_METHODS = "load_overload", "save_overload"


def _can_omit_reference_counts() -> bool:
    """Try the option that turns off numba's runtime. A loop can then allocate no array."""
    try:
        from numba.core.compiler import Flags
        from numba.core.cpu import CPUTargetOptions

        return not CPUTargetOptions.parse_as_flags(Flags(), {"_nrt": False}).nrt
    except Exception:
        logger.debug("numba %s lacks the option _nrt", numba.__version__, exc_info=True)
        return False


def _can_replace_the_cache() -> bool:
    """Check that a compiled function has a cache with the methods that `CodeCache` overrides."""
    try:
        from .code_cache import CodeCache

        numbas = type(numba.njit(lambda: None)._cache)
        return issubclass(CodeCache, numbas) and all(
            _parameter_count(numbas, name) == _parameter_count(CodeCache, name)
            for name in _CACHE_METHODS
        )
    except Exception:
        logger.debug("numba %s has another cache", numba.__version__, exc_info=True)
        return False


def _parameter_count(cache: type, method: str) -> int:
    return len(inspect.signature(getattr(cache, method)).parameters)


WITHOUT_REFERENCE_COUNTS = {"_nrt": False} if _can_omit_reference_counts() else {}
KEEPS_CODE = _can_replace_the_cache()

if not (KEEPS_CODE or numba.config.DISABLE_JIT):
    warnings.warn(
        f"pandapower-mcse cannot keep its compiled code with numba {numba.__version__}, so each "
        "process compiles anew. Update pandapower-mcse, or install an earlier numba",
        stacklevel=1,
    )


def keep_on_disk(loop: Any, name: str) -> None:
    """Give a function of numba's a `CodeCache` under this name, if this numba allows it."""
    if KEEPS_CODE:
        from .code_cache import CodeCache

        loop._cache = CodeCache(name)
