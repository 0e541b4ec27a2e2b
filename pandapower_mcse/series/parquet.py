"""A series in a folder of Parquet files, in parts that a later run goes on from."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..estimation.options import Options
from ..files import replacing
from ..history.learned_prior import LearnedPrior, SeriesPrior
from ..nets.changes import grid_tables
from ..nets.net import Net
from ..progress import progress_bar
from ..readings.cells import columns_of
from ..readings.measurements import find_columns
from ..readings.series_table import TIME_COLUMN
from ..readings.timeline import Alignment, read_times, require_times, same_kind
from .profiles import Profiles
from .result import SeriesResult

_ROWS_PER_PART = 200_000  # of the table of buses, in whole windows
_TABLES = ("bus", "line", "trafo", "trafo3w")


def _digest(*things: object) -> str:
    digest = hashlib.sha256()
    for thing in things:
        if isinstance(thing, pd.DataFrame):
            digest.update(repr(list(thing.columns)).encode())
            thing = pd.util.hash_pandas_object(thing).to_numpy()
        digest.update(thing.tobytes() if isinstance(thing, np.ndarray) else repr(thing).encode())
    return digest.hexdigest()


class Run(NamedTuple):
    """All that a folder's results depend on beside the readings."""

    net: Net
    prior: SeriesPrior
    profiles: Profiles | None
    options: Options
    error_bars: bool
    align: Alignment
    window: int

    @property
    def steps_per_part(self) -> int:
        """Whole windows, so that the parts give what one call would."""
        window = int(self.window)
        return window * max(_ROWS_PER_PART // (window * len(self.net["bus"])), 1)

    def digest(self) -> str:
        """What a folder knows its run by. Stored folders rely on the order of these things."""
        prior = self.prior
        learned = prior._profiles.tallies if isinstance(prior, LearnedPrior) else [prior]
        profiles = [thing for item in dict(self.profiles or {}).items() for thing in item]
        settings = (self.options, self.error_bars, self.align, self.window)
        return _digest(*grid_tables(self.net), *learned, *profiles, *settings)

    def digest_of(self, part: pd.DataFrame) -> str:
        """What a part knows its readings by."""
        if isinstance(self.prior, LearnedPrior):
            return _digest(part, self.prior.rank)
        return _digest(part)


def _parts(measurements: object, steps: int, align: Alignment) -> Iterator[pd.DataFrame]:
    """Tables of so many distinct times each, wherever the chunks end."""
    if isinstance(measurements, str | bytes) or not isinstance(measurements, Iterable):
        kind = type(measurements).__name__
        raise InputError(f"measurements must be a DataFrame or chunks of one, got {kind}")
    waiting: list[pd.DataFrame] = []
    waiting_times = None
    for chunk in [measurements] if isinstance(measurements, pd.DataFrame) else measurements:
        cells = find_columns(chunk, ("time",))["time"]
        if not len(chunk):
            continue
        step, times = read_times(cells, TIME_COLUMN, align)
        require_times(chunk, step)
        if waiting_times is None:
            waiting_times = times
        else:
            times = _following(waiting_times, times)
            waiting_times = waiting_times.union(times)
        part = np.append(waiting_times.get_indexer(times) // steps, -1).astype(np.int32)[step]
        for number in range(part.max() + 1):
            rows = np.flatnonzero(part == number)
            waiting.append(chunk.iloc[rows].assign(**{cells.name: times[step[rows]]}))
            if number < part.max():  # the last part may go on in the next chunk
                yield pd.concat(waiting, ignore_index=True)
                waiting = []
                waiting_times = waiting_times[steps:]
    if not waiting:
        raise InputError("the measurement table is empty: an estimate needs at least one reading")
    yield pd.concat(waiting, ignore_index=True)


def _following(earlier: pd.Index, times: pd.Index) -> pd.Index:
    """A chunk's times, in the zone of the earlier ones."""
    if not (same_kind(times, earlier) and times[0] >= earlier[-1]):
        raise InputError(f"chunks must come in order of time, but {times[0]} follows {earlier[-1]}")
    return times if getattr(earlier, "tz", None) is None else times.tz_convert(earlier.tz)


def _long_table(result: SeriesResult, table: str, error_bars: bool) -> pd.DataFrame:
    """A row for each time and element."""
    by_suffix = {"": getattr(result, f"res_{table}")}
    if error_bars:
        by_suffix["_std"] = getattr(result, f"{table}_std")
    elements = by_suffix[""].columns.unique(1)
    cells = {
        "time": result.times.repeat(len(elements)),
        "element": np.tile(elements, len(result.times)),
    }
    for suffix, frame in by_suffix.items():
        cells |= {name + suffix: frame[name].to_numpy().ravel() for name in frame.columns.unique(0)}
    return pd.DataFrame(cells, copy=False)


class _Folder:
    """A dataset for each table, with a file for each part; and the file "_run"."""

    def __init__(self, path: Path, run: Run) -> None:
        self._path = path
        self._run = run
        self._digest = run.digest()
        self._is_widened = False
        self._mark = path / "_run"
        if self._mark.exists():
            self._claim()

    def _claim(self) -> None:
        if self._mark.is_file() and self._mark.read_text() == self._digest:
            for leftover in self._path.glob("*/.*.part"):
                leftover.unlink()
            return
        if self._path.exists() and (not self._path.is_dir() or any(self._path.glob("[!.]*"))):
            raise InputError(
                f"{self._path} holds other files, or the results of another net or other options: "
                "choose an empty folder"
            )
        self._path.mkdir(parents=True, exist_ok=True)
        with replacing(self._mark) as temporary:
            temporary.write_text(self._digest)

    def _file(self, dataset: str, number: int) -> Path:
        return self._path / dataset / f"part-{number:06}.parquet"

    def _write(self, frame: pd.DataFrame, dataset: str, number: int) -> None:
        path = self._file(dataset, number)
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as temporary:
            frame.to_parquet(temporary, index=False, use_dictionary=["time", "element"])

    def _widen_earlier_meters(self, columns: pd.Index) -> None:
        """Parts of a release before 0.2.3 lack the calibrations. Readers go by the first part."""
        if self._is_widened:
            return
        for path in sorted(self._path.glob("meters/part-*.parquet")):
            meters = pd.read_parquet(path)
            if not columns.isin(meters.columns).all():
                self._write(meters.reindex(columns=columns), "meters", int(path.stem[5:]))
        self._is_widened = True

    def count_parts(self) -> int:
        return len(list(self._path.glob("status/*.parquet")))

    def stored_status(self, number: int, part: pd.DataFrame, digest: str) -> pd.DataFrame | None:
        """That of an earlier run with the same readings; None if the part has to be estimated."""
        path = self._file("status", number)
        if not path.is_file():
            return None
        status = pd.read_parquet(path)
        if status["digest"][0] == digest:
            return status
        if status["time"][0] != columns_of(part, ("time",))["time"].min():
            raise InputError(
                f"{self._path} holds a series with other times, here from {status['time'][0]}"
                ": choose an empty folder"
            )
        return None

    def store(self, number: int, result: SeriesResult, digest: str) -> pd.DataFrame:
        """Returns the status, which is written last and so marks a whole part."""
        if not self._mark.exists():  # only now, so that bad input leaves no folder behind
            self._claim()
        self._file("status", number).unlink(missing_ok=True)
        for table in _TABLES:
            if len(self._run.net[table]):
                self._write(_long_table(result, table, self._run.error_bars), table, number)
        meters = result.meters.astype({"side": "string", "swapped_with": "string"})
        meters["start"] = result.times[0]
        self._widen_earlier_meters(meters.columns)
        self._write(meters, "meters", number)
        status = result.status.reset_index().assign(digest=digest)
        self._write(status, "status", number)
        return status


def write_in_parts(
    path: Path,
    run: Run,
    measurements: pd.DataFrame | Iterable[pd.DataFrame],
    estimate: Callable[[pd.DataFrame], SeriesResult],
) -> pd.DataFrame:
    """Estimates and stores each part that the folder lacks. Returns the status of all steps."""
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow. Install this package with its extra 'parquet'")
    folder = _Folder(path, run)
    statuses = []
    with progress_bar(None, "writing the series", "step") as bar:
        for number, part in enumerate(_parts(measurements, run.steps_per_part, run.align)):
            digest = run.digest_of(part)
            status = folder.stored_status(number, part, digest)
            if status is None:
                status = folder.store(number, estimate(part), digest)
            statuses.append(status.drop(columns="digest").set_index("time"))
            bar.update(len(status))
    if later := folder.count_parts() - len(statuses):
        warn(f"{path} also holds {later} later parts of an earlier run")
    return pd.concat(statuses)
