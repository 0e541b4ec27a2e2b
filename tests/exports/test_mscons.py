"""MSCONS as its guides specify it: registers, cancellations, versions and codes."""

import pytest
from export_support import assert_powers, every, listed, read, written

from pandapower_mcse import InputError

HOURS = every("2026-05-04 08:00", 6, "h", "UTC")
ENERGY = listed("MILL|Mill|import|kWh")


def _date(qualifier, time):
    return f"DTM+{qualifier}:{time:%Y%m%d%H%M}?+00:303"


def _profile(*quantities, code="1-1?:1.29.0"):
    segments = ["LIN+1", f"PIA+5+{code}:SRW"]
    for quantity, start, end in zip(quantities, HOURS, HOURS[1:]):
        quantity = quantity if isinstance(quantity, str) else f"220:{quantity}"
        segments += [f"QTY+{quantity}", _date(163, start), _date(164, end)]
    return segments


def _register(*totals, visit=None):
    segments = ["LIN+2", "PIA+5+1-1?:1.8.0:SRW"]
    for total, time in zip(totals, HOURS):
        segments += [f"QTY+220:{total}", *([_date(9, visit)] if visit else []), _date(7, time)]
    return segments


def _message(body, number="A", function=9, cancels=None, issued=HOURS[-1]):
    head = ["UNH+1+MSCONS:D:04B:UN:2.4c", f"BGM+7+{number}+{function}", _date(137, issued)]
    reference = [f"RFF+ACW:{cancels}"] if cancels else []
    return [*head, *reference, "UNS+D", "NAD+DP", "LOC+172+MILL", *body, "UNT+9+1"]


def _interchange(*segments, sender="99", advice="UNA:+.? '"):
    return advice + "'".join(
        [f"UNB+UNOC:3+{sender}:500+7:500+260505:0800+R", *segments, "UNZ+1+R'"]
    )


@pytest.fixture
def saved(tmp_path):
    def save(*texts):
        return [written(tmp_path, text, name=f"{i}.txt") for i, text in enumerate(texts)]

    return save


def test_a_register_is_a_running_total_at_its_time_of_use(saved):
    files = saved(_interchange(*_message(_register(700, 703, 707, visit=HOURS[5]))))
    assert_powers(read(files, ENERGY), HOURS[1:3], [3, 4])
    with pytest.raises(InputError, match="'MILL' is a running total. Write yes"):
        read(files, listed("MILL|Mill|import|kWh|no"))


def test_a_profile_is_no_running_total(saved):
    with pytest.raises(InputError, match="'MILL' is no running total. Write no"):
        read(saved(_interchange(*_message(_profile(1, 2)))), listed("MILL|Mill|import|kWh|yes"))


@pytest.mark.parametrize("order", [1, -1])
def test_a_cancellation_reaches_into_other_files(saved, order):
    files = saved(
        _interchange(*_message(_profile(50, 60, 70))),
        _interchange(*_message(_profile(50, 60, 70), "B", function=1, cancels="A")),
        _interchange(*_message(_profile(5, 6), "C")),
    )
    table = read(files[::order], ENERGY)
    assert_powers(table, HOURS[1:3], [5, 6])
    assert table.attrs["skipped"] == {"values of cancelled messages": 3}


def test_another_senders_cancellation_does_not_count(saved):
    cancellation = _interchange(*_message([], "B", function=1, cancels="A"), sender="88")
    table = read(saved(_interchange(*_message(_profile(5, 6))), cancellation), ENERGY)
    assert_powers(table, HOURS[1:3], [5, 6])
    assert "cancel the messages 'A from 88'" in table.attrs["warning"]


def test_a_replacement_withdraws_the_whole_message(saved):
    both = *_message(_profile(50, 60, 70)), *_message(_profile(5), "B", function=5, cancels="A")
    assert_powers(read(saved(_interchange(*both)), ENERGY), HOURS[1:2], [5])


def test_the_later_version_of_a_profile_holds_even_if_it_is_a_substitute(saved):
    later = _interchange(*_message(_profile(5, "67:6"), "B"))
    earlier = _interchange(*_message(_profile(50, 60, 7), issued=HOURS[4]))
    table = read(saved(later, earlier), ENERGY)
    assert_powers(table, HOURS[[1, 3]], [5, 7])
    assert "'QTY 67'" in table.attrs["warning"]


def test_a_start_and_a_length_give_each_product_its_times(saved):
    series = ["LIN+1", "PIA+5+1-1?:{}.29.0:SRW", "QTY+46:{}", "QTY+46:{}"]
    series = "'".join(series)
    body = [_date(163, HOURS[0]), "DTM+672:60:806", series.format(1, 5, 6), series.format(2, 1, 4)]
    meters = listed("MILL 1-1:1.29.0|Mill|import|kWh", "MILL 1-1:2.29.0|Mill|export|kWh")
    assert_powers(read(saved(_interchange(*_message(body))), meters), HOURS[1:3], [4, 2])


@pytest.mark.parametrize("first_advice", ["UNA:+.? '", ""])
def test_several_interchanges_in_one_file(saved, first_advice):
    first = _interchange(*_message(_profile(5)), advice=first_advice)
    second = _interchange(*_message(_profile("67:0", 6), "B"))
    assert_powers(read(saved(f"{first}\n{second}"), ENERGY), HOURS[1:3], [5, 6])


@pytest.mark.parametrize(
    ("segments", "message"),
    [
        (_message(_profile("220:5:D54")), "in 'D54'"),
        (_message(_profile("220:5:KWH", code="7-20?:99.33.17")), "in 'OBIS 7-20:99.33.17'"),
        (_message(_profile("220:5:KWH", code="1-1?:9.29.0")), "in 'OBIS 1-1:9.29.0'"),
        (_message(_profile("220:5:KWT", code="1-1?:1.6.0")), "in 'OBIS 1-1:1.6.0'"),
        (_message(_profile(5, code="FPA")), "in 'product FPA'"),
        (_message(_profile(5), function=42), "the function '42'"),
        (_message([], function=1), "no RFF.ACW names"),
        (_message(["QTY+220:5", "DTM+7:2605040800:201"]), "the format '201'"),
        (_message([_date(163, HOURS[0]), "DTM+672:1:802", "QTY+220:5"]), "the format '802'"),
        (
            _message(
                [_date(163, HOURS[0]), _date(164, HOURS[1]), "DTM+672:1:805"] + 2 * ["QTY+46:1"]
            ),
            "more quantities than its period",
        ),
        (_message(_register(700) + _profile(5)), "'MILL 1-1:1.8.0', 'MILL 1-1:1.29.0'"),
    ],
)
def test_what_is_not_known_is_refused_by_its_name(saved, segments, message):
    with pytest.raises(InputError, match=message):
        read(saved(_interchange(*segments)), ENERGY)


def test_the_option_units_says_what_a_code_means(saved):
    files = saved(_interchange(*_message(_profile(5000, code="FPA"))))
    assert_powers(read(files, ENERGY, units={"product FPA": "Wh"}), HOURS[1:2], [5])


def test_a_tag_without_its_channel_is_not_turned_round_in_silence(saved):
    files = saved(_interchange(*_message(_profile(5, code="1-1?:2.29.0"))))
    assert "counts the other way" in read(files, ENERGY).attrs["warning"]
    assert not read(files, listed("MILL 1-1:2.29.0|Mill|import|kWh")).attrs["warning"]
