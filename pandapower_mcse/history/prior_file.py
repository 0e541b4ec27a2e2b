"""The file of a learned prior: NumPy arrays without pickles. docs/history.md lists them."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import replacing
from ..readings.measurements import TABLES
from .common_factors import RANKS, Sketch
from .layout import Layout
from .load_profiles import LoadProfiles
from .shapes import Tallies

FORMAT, VERSION = "pandapower-mcse prior", 1
_MOST_GIB = 8


def write_prior(path: Any, layout: Layout, profiles: LoadProfiles, zone: str | None) -> None:
    header = {"format": FORMAT, "version": VERSION, "tables": TABLES, "timezone": zone}
    header |= {"rank": profiles.chosen_rank, "last_day": profiles.last_day}  # type: ignore[dict-item]
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
    arrays |= {"customers.spans": profiles.spans, "customers.first_size": profiles.first_size}
    for prefix, part in (
        ("layout", layout),
        ("tallies", profiles.tallies),
        ("sketch", profiles.sketch),
    ):
        arrays |= {f"{prefix}.{name}": array for name, array in part._asdict().items()}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez_compressed(file, **arrays)


def _checked(file: Any, header: dict[str, Any]) -> tuple[Layout, LoadProfiles, str | None]:
    def part(prefix: str, kind: Any) -> Any:
        return kind(*(file[f"{prefix}.{name}"] for name in kind._fields))

    layout, tallies, sketch = (
        part("layout", Layout),
        part("tallies", Tallies),
        part("sketch", Sketch),
    )
    spans, first_size = file["customers.spans"], file["customers.first_size"]
    count, elements, meters = len(spans), len(layout.sizes), len(layout.sign)
    wanted = [one.shape for one in (*Tallies.empty(count), *Sketch.empty(count))]
    wanted += [
        (count, 3),
        (count,),
        (elements, 3),
        (elements,),
        (meters, 4),
        (meters, 2),
        *[(meters,)] * 3,
    ]
    arrays = *tallies, *sketch, spans, first_size, *layout
    if [one.shape for one in arrays] != wanted or not all(np.isfinite(x).all() for x in arrays):
        raise ValueError("its arrays do not fit together")
    if header["rank"] not in (None, *range(max(RANKS) + 1)) or spans[:, :2].max() > elements:
        raise ValueError("its values are out of range")
    code = np.array([TABLES.index(name) for name in header["tables"]])
    for keys in layout.elements, layout.meters:
        keys[:, 0] = code[keys[:, 0]]
    profiles = LoadProfiles(
        layout.sizes, header["rank"], int(header["last_day"]), spans, first_size, tallies, sketch
    )
    return layout, profiles, header["timezone"]


def read_prior(path: Any) -> tuple[Layout, LoadProfiles, str | None]:
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(one.file_size for one in archive.infolist()) > _MOST_GIB * 2**30:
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
            return _checked(file, header)
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged, or is no saved prior: {error}") from error
