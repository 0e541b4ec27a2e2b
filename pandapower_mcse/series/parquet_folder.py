"""A folder with a dataset for each table, a file for each part of it, and the file "_run"."""

import json
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..files import replacing
from .parquet_identity import FORMAT, Run, differences

_ADVICE = "choose an empty folder"


def _format_of(path: Path, mark: str, run: Run) -> int:
    """Return the format of this run's folder. Raise an `InputError` if the mark is another's."""
    if not mark.startswith("{"):
        earlier = {run.digest_of_format_2(): 2, run.digest_of_format_3(): 3}
        if mark in earlier and not run.identity()["assumptions"]:
            return earlier[mark]
        raise InputError(
            f"{path} holds the results of another net, or of other settings: {_ADVICE}"
        )
    try:
        stored = json.loads(mark)
        is_later = stored["format"] > FORMAT
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path / '_run'} is damaged: {_ADVICE}") from error
    if is_later:
        raise InputError(f"{path} was written by a later release: update pandapower-mcse")
    if phrases := differences(stored, run.identity()):
        raise InputError(f"{path} holds results for {', and '.join(phrases)}: {_ADVICE}")
    return FORMAT


class Folder:
    """A folder of results. It belongs to one run, whose identity is in the file "_run".

    Attributes:
        format: That of the folder as it was found. Format 1 has the mark of format 2.
    """

    def __init__(self, path: Path, run: Run) -> None:
        """Raise an `InputError` if the folder belongs to another run."""
        self.path = path
        self._identity = run.identity()
        self._mark = path / "_run"
        self.format = FORMAT
        if self._mark.is_file():
            self.format = _format_of(path, self._mark.read_text("ascii", "replace"), run)
            for leftover in path.glob("*/.*.part"):
                leftover.unlink()
        elif path.exists() and (not path.is_dir() or any(path.glob("[!.]*"))):
            raise InputError(f"{path} holds other files: {_ADVICE}")

    def write_mark(self) -> None:
        """Claim the folder for this run."""
        self.path.mkdir(parents=True, exist_ok=True)
        with replacing(self._mark) as temporary:
            temporary.write_text(json.dumps(self._identity, indent=2))

    def _file(self, dataset: str, number: int) -> Path:
        return self.path / dataset / f"part-{number:06}.parquet"

    def numbers(self, dataset: str) -> list[int]:
        """Return the numbers of a dataset's parts."""
        paths = self.path.glob(f"{dataset}/part-{'[0-9]' * 6}.parquet")
        return sorted(int(path.stem.removeprefix("part-")) for path in paths)

    def read(self, dataset: str, number: int) -> pd.DataFrame | None:
        """Read one part. Return None if it is missing or damaged."""
        import pyarrow

        try:
            return pd.read_parquet(self._file(dataset, number), page_checksum_verification=True)
        except (OSError, ValueError, LookupError, TypeError, pyarrow.ArrowException):
            return None

    def write(self, dataset: str, number: int, frame: pd.DataFrame) -> None:
        """Write one part. A failure leaves any earlier file whole."""
        if not self._mark.exists():  # only now, so that bad input leaves no folder behind
            self.write_mark()
        path = self._file(dataset, number)
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as temporary:
            frame.to_parquet(
                temporary, index=False, use_dictionary=["time", "element"], write_page_checksum=True
            )

    def remove(self, dataset: str, number: int) -> None:
        """Remove one part, if it is there."""
        self._file(dataset, number).unlink(missing_ok=True)
