"""The file of a learned prior: NumPy arrays without pickles. docs/history.md lists them."""

import json
import tokenize
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..files import replacing
from ..readings.measurements import TABLES
from .common_factors import RANKS, Sketch
from .layout import HistoryLayout
from .load_profiles import LoadProfiles
from .shapes import Tallies

FORMAT = "pandapower-mcse prior"
VERSION = 1
_MOST_GIB = 8


_FAULTS_OF_A_FILE = (
    OSError,
    ValueError,
    LookupError,
    TypeError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    SyntaxError,  # these two come of a garbled header of an array
    tokenize.TokenError,
)


class SavedPrior(NamedTuple):
    """The contents of a saved prior's file."""

    layout: HistoryLayout
    profiles: LoadProfiles
    zone: str | None


def write_prior(
    path: str | PathLike[str], layout: HistoryLayout, profiles: LoadProfiles, zone: str | None
) -> None:
    """Write the file in the present format version."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "tables": TABLES,
        "timezone": zone,
        "rank": profiles.chosen_rank,
        "last_day": profiles.last_day,
    }
    arrays: dict[str, Any] = {
        "header": np.array(json.dumps(header)),
        "customers.spans": profiles.spans,
        "customers.first_size": profiles.first_size,
    }
    for prefix, part in (
        ("layout", layout),
        ("tallies", profiles.tallies),
        ("sketch", profiles.sketch),
    ):
        arrays |= {f"{prefix}.{name}": array for name, array in part._asdict().items()}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, **arrays)


def _shapes(layout: HistoryLayout, customers: int) -> dict[str, tuple[int, ...]]:
    """Return the shape that each array of the file must have."""
    elements = len(layout.sizes)
    meters = len(layout.sign)
    shapes = {
        "customers.spans": (customers, 3),
        "customers.first_size": (customers,),
        "layout.elements": (elements, 3),
        "layout.sizes": (elements,),
        "layout.meters": (meters, 4),
        "layout.spans": (meters, 2),
        "layout.sign": (meters,),
        "layout.no_load": (meters,),
        "layout.impedance": (meters,),
    }
    for prefix, part in ("tallies", Tallies.empty(customers)), ("sketch", Sketch.empty(customers)):
        shapes |= {f"{prefix}.{name}": array.shape for name, array in part._asdict().items()}
    return shapes


def _checked(arrays: dict[str, np.ndarray], header: dict[str, Any]) -> SavedPrior:
    layout = HistoryLayout(*(arrays[f"layout.{name}"] for name in HistoryLayout._fields))
    spans = arrays["customers.spans"]
    for name, shape in _shapes(layout, len(spans)).items():
        if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
            raise ValueError("its arrays do not fit together")
    if header["rank"] not in (None, *range(max(RANKS) + 1)) or spans[:, :2].max() > len(
        layout.sizes
    ):
        raise ValueError("its values are out of range")
    # The file numbers the tables as the release that wrote it did.
    code = np.array([TABLES.index(name) for name in header["tables"]])
    for keys in layout.elements, layout.meters:
        keys[:, 0] = code[keys[:, 0]]
    profiles = LoadProfiles(
        sizes=layout.sizes,
        chosen_rank=header["rank"],
        last_day=int(header["last_day"]),
        spans=spans,
        first_size=arrays["customers.first_size"],
        tallies=Tallies(*(arrays[f"tallies.{name}"] for name in Tallies._fields)),
        sketch=Sketch(*(arrays[f"sketch.{name}"] for name in Sketch._fields)),
    )
    return SavedPrior(layout, profiles, header["timezone"])


def read_prior(path: str | PathLike[str]) -> SavedPrior:
    """Return the checked contents of the file.

    Raises an `InputError` if it is damaged or too new.
    """
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_GIB * 2**30:
                raise InputError(f"{path} holds more than {_MOST_GIB} GiB, the limit for a prior")
        with np.load(path, allow_pickle=False) as file:
            header = json.loads(str(file["header"]))
            if header["format"] != FORMAT:
                raise ValueError("it is of another format")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, and this release reads up to "
                    f"{VERSION}. Upgrade pandapower-mcse"
                )
            return _checked(dict(file), header)
    except InputError:
        raise
    except _FAULTS_OF_A_FILE as error:
        raise InputError(f"{path} is damaged, or is no saved prior: {error}") from error
