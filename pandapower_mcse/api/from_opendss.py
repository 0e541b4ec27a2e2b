"""`from_opendss`: a feeder of OpenDSS as a pandapower net."""

from os import PathLike
from pathlib import Path

from ..errors import InputError
from ..nets.net import Net
from ..opendss.conversion import read_opendss


def from_opendss(path: str | PathLike[str], *, encoding: str | None = None) -> Net:
    """Read an OpenDSS script into a net for `estimate_mc_3ph`, conductor by conductor.

    The net has OpenDSS's names and coordinates. Taps and capacitors stand where the script's power
    flow puts them, and the loads' powers are ratings. The script's reports are not written,
    and its user models are not loaded. It needs the extra "opendss".

    Args:
        path: The script's main file.
        encoding: That of all its files, such as "cp1250", if it is not Unicode or Windows-1252.

    Raises:
        InputError: With the file and the cause, or the elements that cannot be modelled.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must name a .dss file, but is a {type(path).__name__}")
    return read_opendss(Path(path), encoding)
