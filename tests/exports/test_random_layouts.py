"""A known series is written in random layouts, and has to come back."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from export_support import ZONE, assert_powers, listed, read

HOUSES = "Mill", "Farm", "School"
TAGS = "A17", "B-4", "0042"
DATES = "%d.%m.%Y", "%Y-%m-%d", "%d %b %Y", "%Y/%m/%d"


class Export:
    """Three days of three meters' energy, maybe across a change of clock."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.minutes = int(self.pick(15, 30, 60))
        first = pd.Timestamp(self.pick("2026-03-28", "2026-10-24", "2026-06-14"))
        last = first + pd.Timedelta("3D")
        edges = pd.date_range(first, last, freq=f"{self.minutes}min", tz=ZONE)
        self.starts, self.ends = edges[:-1], edges[1:]
        self.kwh = self.random.integers(1, 400, (len(self.ends), 3)) / 100
        self.date = self.pick(*DATES)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def _number_in_day(self):
        return pd.Series(0, self.starts).groupby(self.starts.date).cumcount().to_numpy() + 1

    def times(self):
        """The columns that tell them, in one of the ways."""
        starts, ends = self.starts, self.ends
        stamp = f"{self.date} %H:%M"
        day = starts.strftime(self.date)
        by_the_wall = starts.tz_localize(None) + pd.Timedelta(minutes=self.minutes)
        last_minute = by_the_wall - pd.Timedelta("1min")
        return self.pick(
            {"Interval end": ends.strftime(stamp)},
            {"StartTime": starts.strftime(stamp)},
            {"From": starts.strftime(stamp), "To": self.pick(ends, by_the_wall).strftime(stamp)},
            {"Date": day, "Start": starts.strftime("%H:%M"), "End": last_minute.strftime("%H:%M")},
            {"Day": day, "A": starts.strftime("%H:%M"), "B": by_the_wall.strftime("%H:%M")},
            {"Period": starts.strftime(stamp) + self.pick(" to ", " - ") + ends.strftime(stamp)},
            {
                "Period": starts.strftime(stamp)
                + by_the_wall.strftime(self.pick("-%H:%M", " - %H:%M"))
            },
            {"Period": [f"{a.isoformat()}/{b.isoformat()}" for a, b in zip(starts, ends)]},
            {"Date": day, "Slot": starts.strftime("%H:%M") + by_the_wall.strftime("-%H:%M")},
            {"Date": day, "Period": self._number_in_day()},
            {"End (UTC+1)": ends.tz_convert("Etc/GMT-1").strftime(stamp)},
            {"Start": starts.map(pd.Timestamp.isoformat), "Duration": self.minutes},
            {"start_time": starts.as_unit("s").asi8, "end_time": ends.as_unit("s").asi8},
        )

    def wide(self):
        names = [tag + self.pick("", " [kWh]", " (kWh)") for tag in TAGS]
        return {"export": pd.DataFrame(self.times() | dict(zip(names, self.kwh.T)))}, TAGS

    def _by_meter(self):
        times = self.times()
        name = self.pick("Value", "Used", "Energy (kWh)")
        return [pd.DataFrame(times | {name: kwh}) for kwh in self.kwh.T]

    def long(self):
        name = self.pick("Meter", "House")
        frames = [
            rows.assign(**{name: tag}, Plan="flat") for tag, rows in zip(TAGS, self._by_meter())
        ]
        frame = pd.concat(frames)
        return {"export": self.pick(frame, frame.sort_index(kind="stable"))}, TAGS

    def two_part_tags(self):
        parts = ("North", "In"), ("North", "Heat"), ("South", "In")
        frames = [rows.assign(Site=a, Circuit=b) for (a, b), rows in zip(parts, self._by_meter())]
        return {"export": pd.concat(frames)}, [
            self.pick(" ", "/", "_").join(part) for part in parts
        ]

    def a_file_for_each(self):
        return dict(zip(TAGS, self._by_meter())), TAGS

    def a_row_a_day(self):
        cells = {"Date": self.starts.strftime(self.date), "slot": self._number_in_day()}
        frames = [
            pd.DataFrame(cells | {"kwh": kwh}).pivot(index="Date", columns="slot", values="kwh")
            for kwh in self.kwh.T
        ]
        frame = pd.concat(frames, keys=TAGS, names=["Meter"])
        if frame.notna().all(axis=None) and self.pick(True, False):
            labels = self.pick(self.starts, self.ends)[: frame.shape[1]].strftime("%H:%M")
        else:
            labels = [f"P{number:02}" for number in frame.columns]
        return {"export": frame.set_axis(labels, axis=1).reset_index()}, TAGS

    def write(self, frames, folder):
        separator, decimal = self.pick(",.", ";,", "\t.", "|,")
        title = self.pick("", "Energy export\n\n")
        encoding = self.pick("utf-8", "utf-8-sig", "utf-16")
        texts = {
            name: (title + frame.to_csv(sep=separator, decimal=decimal, index=False)).encode(
                encoding
            )
            for name, frame in frames.items()
        }
        packing = self.pick("csv", "csv", "csv.gz", "zip")
        if packing == "zip":
            with zipfile.ZipFile(folder / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
                for name, text in texts.items():
                    archive.writestr(f"data/{name}.csv", text)
            return [folder / "all.zip"]
        for name, text in texts.items():
            (folder / f"{name}.{packing}").write_bytes(
                gzip.compress(text) if "gz" in packing else text
            )
        return [folder / f"{name}.{packing}" for name in texts]


@pytest.mark.parametrize("seed", range(200))
def test_it_comes_back(seed, tmp_path):
    export = Export(seed)
    shapes = (
        export.wide,
        export.long,
        export.two_part_tags,
        export.a_file_for_each,
        export.a_row_a_day,
    )
    frames, tags = shapes[seed % len(shapes)]()
    meters = listed(*(f"{tag}|{house}|import|kWh" for tag, house in zip(tags, HOUSES)))
    table = read(export.write(frames, tmp_path), meters, timezone=ZONE)
    for load, kwh in enumerate(export.kwh.T):
        assert_powers(table, export.ends, kwh * 60 / export.minutes, load)
