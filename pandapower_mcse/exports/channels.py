"""Holds each tag to one channel of a trade's format, and takes in what the format says of that."""

import re

import pandas as pd

from ..errors import quoted
from .meter_list import MeterList
from .sheet_values import Values
from .sheets import Notes

# By the end of a tag: OBIS codes, the suffixes of NEM12, and the directions of Green Button.
_QUANTITIES = {
    r":[13]\.\d+\.\d+$| [EQ]\d$| import$": "import",
    r":[24]\.\d+\.\d+$| [BK]\d$| export$": "export",
    " net$": "p",
}


def quantity_of_channel(tag: str) -> str:
    """Return the quantity of the channel that a tag ends with, or else empty text."""
    return next((name for code, name in _QUANTITIES.items() if re.search(code, tag)), "")


def _note_wrong_directions(channels: pd.DataFrame, meters: MeterList, notes: Notes) -> None:
    """Note each tag without a channel whose only channel counts power the other way."""
    for position, point, channel in zip(channels.position, channels.meter, channels.channel):
        meter = meters.meters[position]
        whole = f"{point} {channel}"
        is_opposite = {meter.part, quantity_of_channel(whole)} == {"import", "export"}
        if is_opposite and not quantity_of_channel(meter.tag):
            notes.remarks.append(
                f"{meter.tag!r} is listed as {meter.part}, but its channel counts the other way. "
                f"Correct the list; or if that is meant, list it as {whole!r}"
            )


def settle_channels(parts: list[Values], meters: MeterList, notes: Notes) -> None:
    """Note the tags that have several channels or metering points, and the running totals."""
    fields = ["meter", "channel", "address", "is_total"]
    tables = [
        part.sheet.records[fields].iloc[part.row].assign(position=part.meter).drop_duplicates()
        for part in parts
        if len(part.row)
    ]
    if not tables:
        return
    channels = pd.concat(tables).drop_duplicates()
    for position, is_total in channels.groupby("position").is_total.first().dropna().items():
        meters.note_accumulation(position, bool(is_total))
    _note_wrong_directions(channels, meters, notes)
    for position, of_tag in channels[channels.position.duplicated(keep=False)].groupby("position"):
        tag = meters.meters[position].tag
        if of_tag.channel.nunique() > 1:
            tags = (of_tag.meter + " " + of_tag.channel).unique()
            notes.problems.append(
                f"{tag!r} has several channels, which must not be mixed. "
                f"List those that you want by their own tags: {quoted(tags)}"
            )
        elif of_tag.is_total.nunique() > 1:
            notes.problems.append(
                f"{tag!r} is a running total in one file, and energy by interval in another. "
                "Read those files in separate calls"
            )
        elif of_tag.address.nunique() > 1:
            notes.remarks.append(
                f"{tag!r} stands for the metering points {quoted(of_tag.address.unique(), 3)}. "
                "If they are not the same, begin each one's tag with the name of its file"
            )
