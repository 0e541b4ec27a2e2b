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
    """Read exports of a control room or a meter system into a measurement table.

    The layout of a file is detected. The options after `timezone` are needed only where a file can
    be read in more than one way, and an error then names the option that helps.

    Args:
        net: The grid that the meters are in.
        readings: DataFrames or files: CSV, Excel, Parquet, MSCONS, NEM12 or Green Button, also
            compressed.
        meters: The list of meters, as a DataFrame or file, which says what each tag measures.
            Without it, the readings must have its columns themselves, or those of
            `net.measurement`.
        timezone: The time zone of times that have none, and of the result.
        dayfirst: Whether a date such as 03/04/2026 has the day first.
        time_format: The format of the times, as for `strptime`.
        decimal: The decimal mark.
        encoding: The text encoding, if it is neither Unicode nor Windows-1252.
        good: The quality flag or flags that mark a good value.
        interval: The duration that each energy value covers, such as "15min".
        elements: Whether a number in the column `element` is a "name" or an "index".
        columns: The columns that hold the "time", "tag", "value" or "quality", by name or by number
            from 1.
        stamp: Whether a time marks the "start" or the "end" of its interval.
        separator: The character between the cells of a row.
        header: Whether a row names the columns.
        omitted_zeros: Whether an absent import or export means zero.
        units: The unit that a file means by a name, such as `{"kWh/hh": "kWh"}`.

    Returns:
        A table for `net.measurement` or `estimate_mc_series`, in order of time and in pandapower's
        units, with each tag in the column `name`. Skipped values are counted in one
        `EstimationWarning`, and in `table.attrs["skipped"]`.

    Raises:
        InputError: With everything that is wrong or ambiguous in the files.

    Examples:
        >>> import pandas as pd
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> export = pd.DataFrame({"Time": ["2026-03-02 12:00"], "Mill.P": [250.0]})
        >>> meters = pd.DataFrame({"tag": ["Mill.P"]}).assign(
        ...     element_type="bus", element=80, quantity="p", unit="kW", accuracy="1 %"
        ... )
        >>> table = mcse.read_measurements(net, export, meters, elements="index")
        >>> table[["value", "std_dev"]].round(4).values.tolist()
        [[0.25, 0.0025]]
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
