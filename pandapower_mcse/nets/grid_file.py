"""Reads a grid from pandapower's files."""

import zipfile
from pathlib import Path

import pandapower

from ..decoding import decoded, require_encoding
from ..errors import InputError
from .net import Net

_MOST_GRID_BYTES = 2**31


def read_grid(path: str | Path, encoding: str | None = None) -> Net:
    """Return the net in a file of pandapower's `to_json` or `to_excel`."""
    require_encoding(encoding)
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    if path.stat().st_size > _MOST_GRID_BYTES:
        raise InputError(f"{path} is over the limit of {_MOST_GRID_BYTES >> 30} GiB for a grid")
    try:
        if zipfile.is_zipfile(path):
            net = pandapower.from_excel(str(path))
        else:
            text = decoded(path.read_bytes(), encoding, "it")
            net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # pandapower raises whatever its parsers do
        raise InputError(
            f"{path} is no grid of pandapower's to_json or to_excel: {error}"
        ) from error
    if not isinstance(net, pandapower.pandapowerNet) or not len(net.bus):
        raise InputError(f"{path} is no grid of pandapower's to_json or to_excel: it has no buses")
    return net
