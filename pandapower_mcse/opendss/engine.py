"""An OpenDSS engine of our own, which can open no window and start no program."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError

Engine = Any  # a context of OpenDSSDirect.py

_PERMISSIONS = ("AllowEditor", "AllowChangeDir", "AllowDOScmd", "AllowForms")
_LOCK = threading.Lock()  # the permissions hold for the whole process


@contextmanager
def private_engine() -> Iterator[Engine]:
    """Provide an engine that writes only to a temporary folder,
    and leaves the user's circuits alone.
    """
    try:
        import opendssdirect
    except ImportError as error:
        raise InputError(
            "OpenDSS files need the extra 'opendss': pip install 'pandapower-mcse[opendss]'"
        ) from error
    basic = opendssdirect.Basic
    with _LOCK, tempfile.TemporaryDirectory() as folder:
        allowed = [name for name in _PERMISSIONS if getattr(basic, name)()]
        for name in allowed:
            getattr(basic, name)(False)
        try:
            engine = opendssdirect.NewContext()
            engine.Basic.DataPath(folder)
            yield engine
        finally:
            for name in allowed:
                getattr(basic, name)(True)
