"""Where the command writes."""

import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..report.spreadsheets import write_csv
from .arguments import WRITE_ONE_FILE
from .terminal import tell

VALIDATION = "validation.csv"
_TABLES = ("bus", "line", "trafo", "trafo3w", "limits", "suspects", "findings", "status")
FILES_OF_ESTIMATE = [*(f"{name}.csv" for name in _TABLES), VALIDATION]
FILES_OF_ENVELOPES = "envelopes.csv", "violations.csv"
SUGGESTED_METERS = "suggested_meters.csv"
INSPECTED_METERS = "inspected_meters.csv"


def check_output(arguments: Namespace) -> None:
    """Raise an `InputError` if --out is of the wrong kind, or would overwrite an input."""
    out = arguments.out
    if not out:
        return
    inputs = {
        path.resolve() for path in (arguments.grid, arguments.meters, *arguments.readings) if path
    }
    names = *FILES_OF_ESTIMATE, *FILES_OF_ENVELOPES, SUGGESTED_METERS, INSPECTED_METERS
    written = [out, *(out / name for name in names)]
    if clash := inputs & {path.resolve() for path in written}:
        raise InputError(f"--out would overwrite the input {clash.pop()}")
    wants_a_file = arguments.command in WRITE_ONE_FILE
    if wants_a_file and out.is_dir():
        raise InputError(f"--out {out} is a folder, not a file")
    if not wants_a_file and out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file, not a folder")


@contextmanager
def filling(out: Path, stale: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `out` only when all are written.

    Then those of an earlier run that are `stale` go.
    """
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".part-", dir=out) as scratch:
        yield Path(scratch)
        names = sorted(os.listdir(scratch))
        for name in names:  # on Windows, a file that is open in a spreadsheet fails here
            if (out / name).exists():
                open(out / name, "ab").close()
        for name in names:
            os.replace(Path(scratch, name), out / name)
    for name in set(stale) - set(names):
        (out / name).unlink(missing_ok=True)


def show(out: Path | None, text: str, table: pd.DataFrame, file_name: str) -> None:
    """Print an answer, and with --out also write it as a table."""
    if out:
        with filling(out) as folder:
            write_csv(table, folder / file_name)
    tell(text, sys.stdout)
