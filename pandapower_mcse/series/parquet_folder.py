"""A folder with a dataset for each table, a file for each part of it, and the file "_run"."""

from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..files import replacing


class Folder:
    """It belongs to one run, whose digest is in "_run".

    Attributes:
        has_earlier_mark: Whether that is still the digest of a release before 0.2.5.
    """

    def __init__(self, path: Path, digest: str, earlier_digest: str) -> None:
        """Raises an `InputError` if it is another run's."""
        self.path = path
        self._digest = digest
        self._mark = path / "_run"
        mark = self._mark.read_bytes().decode("ascii", "replace") if self._mark.is_file() else None
        self.has_earlier_mark = mark == earlier_digest != digest
        if mark in (digest, earlier_digest):
            for leftover in path.glob("*/.*.part"):
                leftover.unlink()
        elif path.exists() and (not path.is_dir() or any(path.glob("[!.]*"))):
            raise InputError(
                f"{path} holds other files, or the results of another net or other options: "
                "choose an empty folder"
            )

    def write_mark(self) -> None:
        """Claims the folder for this run."""
        self.path.mkdir(parents=True, exist_ok=True)
        with replacing(self._mark) as temporary:
            temporary.write_text(self._digest)

    def _file(self, dataset: str, number: int) -> Path:
        return self.path / dataset / f"part-{number:06}.parquet"

    def numbers(self, dataset: str) -> list[int]:
        """Those of its parts."""
        paths = self.path.glob(f"{dataset}/part-{'[0-9]' * 6}.parquet")
        return sorted(int(path.stem.removeprefix("part-")) for path in paths)

    def read(self, dataset: str, number: int) -> pd.DataFrame | None:
        """One part; None if it is missing or damaged."""
        import pyarrow

        try:
            return pd.read_parquet(self._file(dataset, number), page_checksum_verification=True)
        except (OSError, ValueError, LookupError, TypeError, pyarrow.ArrowException):
            return None

    def write(self, dataset: str, number: int, frame: pd.DataFrame) -> None:
        """Leaves any earlier file whole if it fails."""
        if not self._mark.exists():  # only now, so that bad input leaves no folder behind
            self.write_mark()
        path = self._file(dataset, number)
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as temporary:
            frame.to_parquet(
                temporary, index=False, use_dictionary=["time", "element"], write_page_checksum=True
            )

    def remove(self, dataset: str, number: int) -> None:
        """One part, if it is there."""
        self._file(dataset, number).unlink(missing_ok=True)
