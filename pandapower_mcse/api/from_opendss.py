"""`from_opendss`: a feeder of OpenDSS as a pandapower net."""

from os import PathLike
from pathlib import Path

from ..errors import InputError
from ..nets.net import Net
from ..opendss.conversion import read_opendss


def from_opendss(path: str | PathLike[str], *, encoding: str | None = None) -> Net:
    """Read an OpenDSS script into a pandapower net for `estimate_mc_3ph`, conductor by conductor.

    The net has OpenDSS's names and coordinates. Taps and capacitors stand where the script's power
    flow puts them, and the loads' powers count as ratings. The script's reports are not written,
    and its user models are not loaded. It needs the extra "opendss".

    Args:
        path: The script's main file.
        encoding: The text encoding of all its files, such as "cp1250". Unicode and Windows-1252 are
            recognised without it.

    Returns:
        The net.

    Raises:
        InputError: If the script is broken, with the file, the line and the cause; or if it has
            elements that cannot be modelled.

    Examples:
        >>> import os, pathlib, tempfile
        >>> import pandapower_mcse as mcse
        >>> commands = [
        ...     "new circuit.town basekv=11 bus1=station",
        ...     "new line.cable bus1=station bus2=mill length=2 units=km",
        ...     "new load.mill bus1=mill kv=11 kw=300",
        ... ]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "Master.dss")
        ...     with path.open("w") as file:
        ...         print(*commands, sep=os.linesep, file=file)
        ...     net = mcse.from_opendss(path)
        >>> net.bus.name.tolist()
        ['station', 'mill']
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must name a .dss file, but is a {type(path).__name__}")
    return read_opendss(Path(path), encoding)
