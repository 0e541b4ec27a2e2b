"""`read_measurements`: from the exports of control rooms and meter systems to the long table."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..exports.reading import read_exports
from ..exports.sources import Source
from ..exports.spellings import Spellings, check_spellings, good_flags, interval_in_hours
from ..nets.net import Net, require_net
from ..readings.timeline import read_zone


def read_measurements(
    net: Net,
    readings: Source | Iterable[Source],
    meters: Source | None = None,
    *,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    good: Iterable[object] | None = None,
    interval: Any = None,
    elements: str | None = None,
    columns: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read exports into the long table that every entry point takes. See docs/exports.md.

    The options after `timezone` are needed only where an error asks for them.

    Args:
        readings: CSV, Excel or Parquet files, or frames: a column a tag, or a row a value.
        meters: What each tag is. Without it the readings have those columns, or pandapower's.
        timezone: That of times without one, and of the result.

    Raises:
        InputError: With all that is wrong or ambiguous. What is skipped gives one warning.
    """
    require_net(net)
    spellings = Spellings(
        dayfirst=dayfirst,
        time_format=time_format,
        decimal=decimal,
        encoding=encoding,
        good=good_flags(good),
        elements=elements,
        columns={} if columns is None else columns,
    )
    check_spellings(spellings)
    spellings = replace(
        spellings, interval_hours=interval_in_hours(interval), timezone=read_zone(timezone)
    )
    return read_exports(net, readings, meters, spellings)
