"""Green Button as ESPI specifies it: kinds of reading, usage points, flags and times."""

import zipfile

import pytest
from export_support import assert_powers, every, listed, read, written
from trade_files import feed_entry, green_button

from pandapower_mcse import InputError

HOURS = every("2026-05-04 08:00", 6, "h", "UTC")
IMPORT = listed("Mill import|Mill|import|kWh")


def _tags(**children):
    return "".join(f"<{name}>{content}</{name}>" for name, content in children.items())


def _reading(hour, watt_hours, *flags, hours=1):
    period = _tags(duration=3600 * hours, start=int(HOURS[hour or 0].timestamp()))
    parts = [_tags(ReadingQuality=_tags(quality=flag)) for flag in flags]
    parts += [] if hour is None else [_tags(timePeriod=period)]
    return _tags(IntervalReading="".join(parts) + _tags(value=watt_hours))


def _point(address, *streams, title="Mill", service=0):
    """Each stream has the codes of its ReadingType, and then the content of its block."""
    content = _tags(UsagePoint=_tags(ServiceCategory=_tags(kind=service)))
    entries = [feed_entry(address, content, title=title)]
    for number, (codes, *block) in enumerate(streams):
        codes = {"uom": 72, "flowDirection": 1, "intervalLength": 3600} | codes
        reading = f"{address}/MeterReading/{number}"
        entries += [
            feed_entry(reading, "<MeterReading/>", [f"Type/{reading}"]),
            feed_entry(f"Type/{reading}", _tags(ReadingType=_tags(**codes))),
            feed_entry(f"{reading}/IntervalBlock", _tags(IntervalBlock="".join(block))),
        ]
    return "".join(entries)


def _file(folder, *points, name="usage.xml"):
    return written(
        folder, f'<feed xmlns="http://naesb.org/espi">{"".join(points)}</feed>', name=name
    )


def test_totals_days_and_phases_are_channels_of_their_own(tmp_path):
    streams = [
        ({"accumulationBehaviour": 1}, _reading(2, 800_000), _reading(3, 807_000)),
        ({"intervalLength": 7200}, _reading(0, 6000, hours=2)),
        ({"phase": 128}, _reading(0, 500)),
        ({"accumulationBehaviour": 4}, _reading(0, 2000), _reading(1, 4000)),
    ]
    path = _file(tmp_path, _point("P/1", *streams))
    for channel, hours, kw in [
        ("", [1, 2], [2, 4]),
        (" total", [4], [7]),
        (" 120 min", [2], [3]),
        (" phase 128", [1], [0.5]),
    ]:
        assert_powers(read(path, listed(f"Mill import{channel}|Mill|import|kWh")), HOURS[hours], kw)
    with pytest.raises(InputError, match="several channels.*'Mill import total'"):
        read(path, listed("Mill|Mill|import|kWh"))


def test_a_meter_whose_interval_was_changed_stays_one_channel(tmp_path):
    streams = ({"intervalLength": 7200}, _reading(0, 6000, hours=2)), ({}, _reading(2, 1000))
    assert_powers(read(_file(tmp_path, _point("P/1", *streams)), IMPORT), HOURS[2:4], [3, 1])


def test_two_customers_keep_their_own_tags(tmp_path):
    points = [_point(f"C/{i}/P/1", ({}, _reading(i, 1000 * i))) for i in (1, 2)]
    table = read(_file(tmp_path, *points), listed("1/P/1|Mill|import|kWh", "2/P/1|Farm|import|kWh"))
    assert_powers(table, HOURS[2:3], [1])
    assert_powers(table, HOURS[3:4], [2], load=1)
    files = [_file(tmp_path, point, name=f"{name}.xml") for point, name in zip(points, "ab")]
    assert "the metering points 'C/1/P/1', 'C/2/P/1'" in read(files, IMPORT).attrs["warning"]
    by_file = listed("a Mill import|Farm|import|kWh", "b Mill import|Mill|import|kWh")
    assert_powers(read(files, by_file), HOURS[3:4], [2])


def test_every_flag_of_a_reading_counts(tmp_path):
    stream = {}, _reading(0, 1000, 17, 19), _reading(1, 2000, 17, 9)
    table = read(_file(tmp_path, _point("P/1", stream)), IMPORT)
    assert_powers(table, HOURS[1:2], [1])
    assert "'quality 9'" in table.attrs["warning"]


def test_readings_without_times_fill_their_block(tmp_path):
    interval = _tags(interval=_tags(duration=7200, start=int(HOURS[0].timestamp())))
    stream = {}, interval, _reading(None, 1000), _reading(None, 2000)
    assert_powers(read(_file(tmp_path, _point("P/1", stream)), IMPORT), HOURS[1:3], [1, 2])
    with pytest.raises(InputError, match="do not fill the interval"):
        read(_file(tmp_path, _point("P/1", stream[:-1])), IMPORT)


@pytest.mark.parametrize(
    ("codes", "service", "message"),
    [
        ({"uom": 169}, 0, "in 'uom 169'"),
        ({}, 1, "in 'Wh with ServiceCategory/kind 1'"),
        ({"commodity": 7}, 0, "in 'Wh with commodity 7'"),
        ({"dataQualifier": 8}, 0, "in 'Wh with dataQualifier 8'"),
        ({"flowDirection": 20}, 0, "in 'Wh with flowDirection 20'"),
        ({"accumulationBehaviour": 13}, 0, "in 'Wh with accumulationBehaviour 13'"),
    ],
)
def test_what_is_not_known_is_refused_by_its_name(tmp_path, codes, service, message):
    path = _file(tmp_path, _point("P/1", (codes, _reading(0, 1000)), service=service))
    meters = listed("Mill|Mill|import|kWh")
    with pytest.raises(InputError, match=message):
        read(path, meters)
    assert_powers(read(path, meters, units={message[4:-1]: "Wh"}), HOURS[1:2], [1])


def test_an_archive_may_hold_pages_for_reading_and_the_customers_data(tmp_path):
    namespace = 'xmlns:espi="http://naesb.org/espi"'
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("usage.xml", green_button())
        archive.writestr("usage.html", f"<!DOCTYPE html><html {namespace}><p>Usage<br></html>")
        archive.writestr("usage.xslt", f'<?xml version="1.0"?><xsl:stylesheet {namespace}>&nbsp;')
        archive.writestr("customer.xml", f"<feed {namespace}></feed>")
    times = every("2026-05-04 11:00", 3, "h", "UTC")
    assert_powers(read(tmp_path / "all.zip", IMPORT), times, [1.5, 2.5, 3.5])
