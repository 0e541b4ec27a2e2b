"""Tables as CSV files that a spreadsheet opens as they are meant."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..diagnosis.findings import Findings
from ..results.error_bars import std_columns_for
from ..results.tables import columns_for, row_labels
from .gathering import Report


def _as_text(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table for a spreadsheet. Text that would be run as a formula gets an apostrophe."""
    texts = {name: table[name].map(_as_text) for name in table if table[name].dtype.kind == "O"}
    table.assign(**texts).to_csv(path, index=False, encoding="utf-8-sig", float_format="%.7g")


def findings_table(findings: Findings) -> pd.DataFrame:
    """Return `findings.table` with its lists as text."""
    table = findings.table
    elements = [
        "; ".join(f"{name} {index}" for name, index in places) for places in table["elements"]
    ]
    return table.assign(
        elements=elements, alternatives=["; ".join(texts) for texts in table["alternatives"]]
    )


def element_table(report: Report, table: str) -> pd.DataFrame:
    """Return a row for each time and element: pandapower's columns, their error bars,
    and the risk.
    """
    estimates = report.estimates
    network = report.estimates.network
    times = estimates.times
    labels = row_labels(network)[table]
    row = np.tile(np.arange(len(labels)), 1 if times is None else len(times))
    cells: dict[str, Any] = {}
    if times is not None:
        cells["time"] = pd.Categorical(times.astype(str)).repeat(len(labels))
    cells |= {"element": labels[row], "name": pd.Categorical(report.names[table]).take(row)}
    cells |= {name: estimates.value(table, name).ravel() for name in columns_for(network)[table]}
    cells |= {
        f"{name}_std": estimates.std(table, name).ravel()
        for name in std_columns_for(network)[table]
    }
    return pd.DataFrame(cells | {"probability": report.risks[table].probability.ravel().round(4)})
