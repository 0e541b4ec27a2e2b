"""Whatever a file holds, reading it gives a table or an `InputError`."""

import contextlib
import gzip
import io
import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from export_support import NET, ZONE, listed, read
from trade_files import LOCATION, NMI, green_button, mscons, nem12

from pandapower_mcse import InputError
from pandapower_mcse.exports.inspection import inspect_exports
from pandapower_mcse.exports.spellings import Spellings

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 40))
METERS = listed("A|Mill|p|kWh", "B|Farm|import|kWh|yes", f"{NMI} E1|Farm|p|kWh")
METERS = pd.concat([METERS, listed(f"{LOCATION}|School|p|kWh", "Mill import|Mill|p|Wh")])
PIECES = [
    *"0123456789", *"-+.,:/ TZ%=e'\"<>;\t\n", "00", "24", "60", "99", "2026", "9999", "0001",
    "1e400", "nan", "inf", " to ", " - ", "am", "pm", "UTC", "+01:00", "Mar", "²", "٣",
    "\N{MINUS SIGN}", "\0", "A", "9" * 30,
]  # fmt: skip
DAY = "Meter,Date," + ",".join(f"{hour:02}:00" for hour in range(24))
TEXTS = [
    "Time,A,B\n2026-10-25 01:45,1.5,10\n2026-10-25 02:00,2.5,11\n2026-10-25 02:15,3,12\n",
    "Datum;von;bis;A;A Status\n29.03.2026;01:45;03:00;1,5;good\n29.03.2026;03:00;03:15;2;bad\n",
    "Period,Tag,Value,Unit\n2026-05-04 10:00 to 2026-05-04 11:00,A,1,kWh\n"
    "4 May 2026 11:00-12:00,A,2,kWh\n",
    "Date,Hour,A\n25/10/2026,1,1\n25/10/2026,2,2\n25/10/2026,25,3\n",
    "Start (UTC+1),Duration,A\n2026-05-04T10:00:00,PT15M,1\n2026-05-04T10:15:00,15,2\n",
    "Start,A,Start,B\n2026-05-04 10:00,1,2026-05-04 10:00,5\n"
    "2026-05-04 10:15,1,2026-05-04 10:15,6\n",
    f"{DAY}\nA,2026-05-04{',1' * 24}\n",
    "1777888800,A,1\n1777889700,A,2\n",
]


def _workbook():
    content = io.BytesIO()
    pd.read_csv(io.StringIO(TEXTS[0])).to_excel(content, index=False, engine="openpyxl")
    return content.getvalue()


def _zipped():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), TEXTS[0])
    return content.getvalue()


def _spoilt(content, random):
    for _ in range(random.integers(1, 4)):
        start = random.integers(len(content) + 1)
        pieces = "".join(random.choice(PIECES, random.integers(3))).encode()
        content = content[:start] + pieces + content[start + random.integers(4) :]
    return content


def _try(path, random):
    options = {
        "timezone": [None, ZONE][random.integers(2)],
        "dayfirst": [None, True][random.integers(2)],
    }
    with contextlib.suppress(InputError):
        table = read(path, METERS, **options)
        assert np.isfinite(table.value).all() and (table.std_dev > 0).all()
    inspection = inspect_exports(NET, [path], None, Spellings(**options))
    assert inspection.problems or len(inspection.meters)


SAMPLES = [*(text.encode() for text in TEXTS), nem12(), mscons(), green_button()]
SAMPLES += [gzip.compress(TEXTS[0].encode(), mtime=0), _zipped(), _workbook()]


@pytest.mark.parametrize("sample", range(len(SAMPLES)))
@pytest.mark.slow
def test_spoilt_files(sample, tmp_path):
    random = np.random.default_rng(sample)
    for _ in range(ROUNDS):
        (tmp_path / "A.csv").write_bytes(_spoilt(SAMPLES[sample], random))
        _try(tmp_path / "A.csv", random)


@pytest.mark.parametrize("column", ["Start", "End", "A"])
def test_any_text_as_a_time_or_a_number(column):
    random = np.random.default_rng(0)
    sound = {"Start": "2026-05-04 10:00", "End": "2026-05-04 10:15", "A": "1.5"}
    tables = 0
    for _ in range(ROUNDS):
        cell = _spoilt(sound[column].encode(), random).decode(errors="replace")
        with contextlib.suppress(InputError):
            tables += len(
                read(
                    pd.DataFrame(
                        [
                            sound | {column: cell},
                            sound | {"Start": "2026-05-04 09:45", "End": sound["Start"]},
                        ]
                    ),
                    METERS,
                    timezone=ZONE,
                )
            )
    assert tables < 2 * ROUNDS and len(read(pd.DataFrame([sound]), METERS)) == 1


def test_any_time_format():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"Time": ["2026-05-04 10:00"], "A": 1})
    for _ in range(ROUNDS):
        form = "".join(random.choice(["%Y", "%m", "%d", "%H", "%z", "%", "%Q", "-", " ", "("], 5))
        with pytest.raises(InputError, match="time_format"):
            read(frame, METERS, time_format=form, interval="1h")


def test_an_exponent_of_many_digits(tmp_path):
    """pandas' default parser of numbers ends the process on it."""
    (tmp_path / "a.csv").write_text(
        "Time,A\n2026-05-04 10:00,1e4001777889700\n2026-05-04 10:15,2\n"
    )
    assert read(tmp_path / "a.csv", listed("A|Mill|p|kW")).value.tolist() == [2e-3]
