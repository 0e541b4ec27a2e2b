"""`estimate_mc_to_parquet`: a series of any length, in parts that a later run goes on from."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..files import replacing
from ..nets.changes import grid_tables
from ..nets.power_flow_case import Net, require_net
from ..progress import progress_bar
from ..readings.cells import columns_of
from ..readings.measurements import find_columns
from ..readings.timeline import read_times, require_times, same_kind
from ..series.result import SeriesResult
from .estimate_mc_series import estimate_mc_series
from .learn_prior import LearnedPrior
from .options import read_series_options

_ROWS_PER_PART = 200_000  # of the table of buses, in whole windows
_TABLES = "bus", "line", "trafo", "trafo3w"


def _digest(*things: Any) -> str:
    found = hashlib.sha256()
    for thing in things:
        if isinstance(thing, pd.DataFrame):
            found.update(repr(list(thing.columns)).encode())
            thing = pd.util.hash_pandas_object(thing).to_numpy()
        found.update(thing.tobytes() if isinstance(thing, np.ndarray) else repr(thing).encode())
    return found.hexdigest()


def _parts(chunks: Any, steps: int, align: Any) -> Iterator[pd.DataFrame]:
    """Tables of so many distinct times each, wherever the chunks end."""
    if isinstance(chunks, str | bytes) or not isinstance(chunks, Iterable):
        raise InputError(
            f"measurements must be a DataFrame or chunks of one, got {type(chunks).__name__}"
        )
    waiting: list[pd.DataFrame] = []
    held = None  # the times of those
    for chunk in [chunks] if isinstance(chunks, pd.DataFrame) else chunks:
        cells = find_columns(chunk, ("time",))["time"]
        if not len(chunk):
            continue
        step, times = read_times(cells, "measurement column 'time'", align)
        require_times(chunk, step)
        if held is not None and not (same_kind(times, held) and times[0] >= held[-1]):
            raise InputError(
                f"chunks must come in order of time, but {times[0]} follows {held[-1]}"
            )
        if held is not None and getattr(held, "tz", None) is not None:
            times = times.tz_convert(held.tz)
        held = times if held is None else held.union(times)
        part = np.append(held.get_indexer(times) // steps, -1).astype(np.int32)[step]
        for number in range(part.max() + 1):
            rows = np.flatnonzero(part == number)
            waiting.append(chunk.iloc[rows].assign(**{cells.name: times[step[rows]]}))
            if number < part.max():
                yield pd.concat(waiting, ignore_index=True)
                waiting, held = [], held[steps:]
    if not waiting:
        raise InputError("the measurement table is empty: an estimate needs at least one reading")
    yield pd.concat(waiting, ignore_index=True)


def _long(result: SeriesResult, table: str, error_bars: bool) -> pd.DataFrame:
    values = getattr(result, f"res_{table}")
    elements = values.columns.unique(1)
    cells = {
        "time": result.times.repeat(len(elements)),
        "element": np.tile(elements, len(result.times)),
    }
    for frame, suffix in [(values, "")] + (
        [(getattr(result, f"{table}_std"), "_std")] if error_bars else []
    ):
        cells |= {name + suffix: frame[name].to_numpy().ravel() for name in frame.columns.unique(0)}
    return pd.DataFrame(cells, copy=False)


def _write(frame: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as temporary:
        frame.to_parquet(temporary, index=False, use_dictionary=["time", "element"])


def _claim(folder: Path, digest: str) -> None:
    mark = folder / "_run"
    if mark.is_file() and mark.read_text() == digest:
        for leftover in folder.glob("*/.*.part"):
            leftover.unlink()
        return
    if folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
        raise InputError(
            f"{folder} holds other files, or the results of another net or other options: "
            "choose an empty folder"
        )
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(mark) as temporary:
        temporary.write_text(digest)


def estimate_mc_to_parquet(
    net: Net,
    measurements: pd.DataFrame | Iterable[pd.DataFrame],
    folder: str | os.PathLike[str],
    *,
    error_bars: bool = True,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    align: Any = None,
    window: int = 96,
    n_jobs: int | None = None,
    prior: Any = "auto",
    **options: Any,
) -> pd.DataFrame:
    """As `estimate_mc_series`, but the results go to Parquet files as they come.

    Called again on the same folder, it skips each part whose readings and prior are the same.

    Args:
        measurements: The long table, or chunks of it in order of time.
        folder: Gets the datasets "bus", "line", "trafo", "meters" and "status", for `read_parquet`.
        error_bars: Whether to add the columns "..._std", which doubles the time.

    Returns:
        The status of each step.
    """
    require_net(net)
    checked, folder = read_series_options(options, window), Path(folder)
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow. Install this package with its extra 'parquet'")
    rank = [prior.rank] if isinstance(prior, LearnedPrior) else []
    learned = prior._profiles.tallies if isinstance(prior, LearnedPrior) else [prior]
    given = (thing for item in dict(profiles or {}).items() for thing in item)
    run = _digest(*grid_tables(net), *learned, *given, checked, error_bars, align, window)
    steps, done = int(window) * max(_ROWS_PER_PART // (int(window) * len(net["bus"])), 1), []
    if (folder / "_run").exists():
        _claim(folder, run)
    with progress_bar(None, "writing the series", "step") as bar:
        for number, part in enumerate(_parts(measurements, steps, align)):
            name, digest = f"part-{number:06}.parquet", _digest(part, *rank)
            status = folder / "status" / name  # written last, so it marks a whole part
            if not (status.is_file() and (own := pd.read_parquet(status))["digest"][0] == digest):
                if status.is_file() and own["time"][0] != columns_of(part, ("time",))["time"].min():
                    raise InputError(
                        f"{folder} holds a series with other times, here from {own['time'][0]}"
                        ": choose an empty folder"
                    )
                result = estimate_mc_series(
                    net,
                    part,
                    profiles=profiles,
                    window=window,
                    n_jobs=n_jobs,
                    prior=prior,
                    **options,
                )
                if not (folder / "_run").exists():
                    _claim(folder, run)
                status.unlink(missing_ok=True)
                for table in (table for table in _TABLES if len(net[table])):
                    _write(_long(result, table, error_bars), folder / table / name)
                meters = result.meters.astype({"side": "string", "swapped_with": "string"})
                _write(meters.assign(start=result.times[0]), folder / "meters" / name)
                _write(own := result.status.reset_index().assign(digest=digest), status)
                del result
            done.append(own.drop(columns="digest").set_index("time"))
            bar.update(len(own))
    if later := len(list(folder.glob("status/*.parquet"))) - len(done):
        warn(f"{folder} also holds {later} later parts of an earlier run")
    return pd.concat(done)
