"""`read_measurements`: from the exports of control rooms and meter systems to the long table."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Literal

import pandas as pd

from ..exports.reading import read_exports
from ..exports.sources import Source
from ..exports.spellings import read_spellings
from ..nets.net import Net, require_net


def read_measurements(
    net: Net,
    readings: Source | Iterable[Source],
    meters: Source | None = None,
    *,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    good: str | float | Iterable[str | float] | None = None,
    interval: str | timedelta | None = None,
    elements: Literal["name", "index"] | None = None,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    stamp: Literal["start", "end"] | None = None,
    separator: str | None = None,
    header: bool | None = None,
    omitted_zeros: bool | None = None,
    units: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read exports into the long table that every entry point takes. See docs/exports.md.

    The options after `timezone` are needed only where an error asks for them.

    Args:
        readings: Frames, or files: CSV, Excel, Parquet, MSCONS, NEM12 or Green Button, also zipped.
        meters: What each tag is. Without it the readings have those columns, or pandapower's.
        timezone: That of times without one, and of the result.

    Raises:
        InputError: With all that is wrong or ambiguous. What is skipped gives one warning.
    """
    require_net(net)
    spellings = read_spellings(
        timezone=timezone,
        dayfirst=dayfirst,
        time_format=time_format,
        decimal=decimal,
        encoding=encoding,
        good=good,
        interval=interval,
        elements=elements,
        columns=columns,
        stamp=stamp,
        separator=separator,
        header=header,
        omitted_zeros=omitted_zeros,
        units=units,
    )
    return read_exports(net, readings, meters, spellings)
