"""A series in a folder of Parquet files, in parts that a later run goes on from."""

from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, NoReadingsError, warn
from ..progress import progress_bar
from ..readings.measurements import find_columns
from ..readings.series_table import TIME_COLUMN
from ..readings.timeline import Alignment, read_times, require_times, same_kind
from .parquet_folder import Folder
from .parquet_identity import FORMAT, Part, Run
from .result import SeriesResult

_ROWS_PER_PART = 200_000  # of the table of buses, in whole windows
_TEXTS_OF_METERS = (
    "element_type",
    "side",
    "verdict",
    "swapped_with",
)  # typed even if there is none
_TABLES = ("bus", "line", "trafo", "trafo3w")


def _steps_per_part(run: Run) -> int:
    """Return the steps in a part: whole windows, so that the parts give what one call would."""
    window = int(run.window)
    return window * max(_ROWS_PER_PART // (window * len(run.net["bus"])), 1)


def _parts(measurements: object, steps: int, align: Alignment) -> Iterator[Part]:
    """Yield tables of `steps` distinct times each, wherever the chunks end."""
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
                yield Part(pd.concat(waiting, ignore_index=True), waiting_times[:steps])
                waiting = []
                waiting_times = waiting_times[steps:]
    if not waiting:
        raise InputError("the measurement table is empty: an estimate needs at least one reading")
    yield Part(pd.concat(waiting, ignore_index=True), waiting_times)


def _following(earlier: pd.Index, times: pd.Index) -> pd.Index:
    """Return a chunk's times, in the time zone of the earlier chunks."""
    if not (same_kind(times, earlier) and times[0] >= earlier[-1]):
        raise InputError(f"chunks must come in order of time, but {times[0]} follows {earlier[-1]}")
    return times if getattr(earlier, "tz", None) is None else times.tz_convert(earlier.tz)


def _long_table(result: SeriesResult, table: str, error_bars: bool) -> pd.DataFrame:
    """Return a row for each time and element."""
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


class _Writer:
    """Keeps a run's parts in its folder. A part's status is written last, and marks it as whole."""

    def __init__(self, path: Path, run: Run) -> None:
        self._run = run
        self.folder = Folder(path, run)
        self._tables = [table for table in _TABLES if len(run.net[table])]
        self._widened: set[str] = set()
        self._zone = None
        for number in self.folder.numbers("status"):
            if (status := self.folder.read("status", number)) is not None:
                self._zone = getattr(status["time"].dtype, "tz", None)
                break

    def stored_status(self, number: int, part: Part) -> pd.DataFrame | None:
        """Return the status from an earlier run with the same input,
        or None if the part must be estimated.
        """
        status = self.folder.read("status", number)
        if status is None:
            return None
        digest = self._run.digest_of(part)
        is_early = self.folder.format < 3
        if is_early and status["digest"][0] == self._run.digest_of_format_2_of(part):
            status["digest"] = digest
            self.folder.write("status", number, status)
        if status["time"][0] != part.times[0]:
            raise InputError(
                f"{self.folder.path} holds a series with other times, here from {status['time'][0]}"
                ": choose an empty folder"
            )
        if status["digest"][0] != digest:
            return None
        is_whole = all(
            self.folder.read(name, number) is not None for name in (*self._tables, "meters")
        )
        return status if is_whole else None

    def _write(self, dataset: str, number: int, frame: pd.DataFrame) -> pd.DataFrame:
        """Write a frame in the first part's time zone,
        since text with offsets may give each part another.
        """
        for name in frame.select_dtypes("datetimetz"):
            self._zone = self._zone or frame[name].dt.tz
            frame[name] = frame[name].dt.tz_convert(self._zone)
        self._widen_earlier_parts(dataset, frame.columns)
        self.folder.write(dataset, number, frame)
        return frame

    def _widen_earlier_parts(self, dataset: str, columns: pd.Index) -> None:
        """Give the parts of an earlier release the columns that they lack, as NaN.

        Readers go by the first part. It is widened last, so a run that is killed does it again.
        """
        if dataset in self._widened:
            return
        self._widened.add(dataset)
        numbers = self.folder.numbers(dataset)
        first = self.folder.read(dataset, numbers[0]) if numbers else None
        if first is not None and columns.isin(first.columns).all():
            return
        for number in reversed(numbers):
            if (part := self.folder.read(dataset, number)) is not None:
                self.folder.write(dataset, number, part.reindex(columns=columns))

    def store(self, number: int, part: Part, result: SeriesResult) -> pd.DataFrame:
        """Return the status."""
        self.folder.remove("status", number)
        for table in self._tables:
            self._write(table, number, _long_table(result, table, self._run.error_bars))
        meters = result.meters.astype(dict.fromkeys(_TEXTS_OF_METERS, "string"))
        meters["start"] = result.times[:1].repeat(len(meters))
        self._write("meters", number, meters)
        status = result.status.reset_index().assign(digest=self._run.digest_of(part))
        return self._write("status", number, status)


class Estimators(NamedTuple):
    """The functions that estimate one part's readings."""

    estimate: Callable[[pd.DataFrame], SeriesResult]
    of_outage: Callable[[pd.DataFrame], SeriesResult]  # where none of them can be used


def _statuses(
    writer: _Writer, parts: Iterator[Part], estimators: Estimators
) -> Iterator[pd.DataFrame]:
    """Yield each part's status.

    An outage is stored only once a part with readings shows that the input is sound.
    """
    outages: list[tuple[int, Part]] = []
    silence = None
    has_readings = False
    for number, part in enumerate(parts):
        status = writer.stored_status(number, part)
        try:
            status = (
                writer.store(number, part, estimators.estimate(part.readings))
                if status is None
                else status
            )
        except NoReadingsError as error:
            silence = error
            outages.append((number, part))
        else:
            has_readings = True
            yield status
        while has_readings and outages:
            silent_number, silent = outages.pop(0)
            yield writer.store(silent_number, silent, estimators.of_outage(silent.readings))
    if silence and not has_readings:
        raise silence


def write_in_parts(
    path: Path,
    run: Run,
    measurements: pd.DataFrame | Iterable[pd.DataFrame],
    estimators: Estimators,
) -> pd.DataFrame:
    """Estimate and store each part that the folder lacks. Return the status of all steps."""
    if not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow. Install this package with its extra 'parquet'")
    writer = _Writer(path, run)
    statuses = []
    with progress_bar(None, "writing the series", "step") as bar:
        for status in _statuses(
            writer, _parts(measurements, _steps_per_part(run), run.align), estimators
        ):
            statuses.append(status.drop(columns="digest").set_index("time"))
            bar.update(len(status))
    if writer.folder.format < FORMAT:
        writer.folder.write_mark()
    if later := sum(number >= len(statuses) for number in writer.folder.numbers("status")):
        warn(f"{path} also holds {later} later parts of an earlier run")
    return pd.concat(statuses).sort_index()
