"""Small files in the trade's formats, written from their standards with invented values."""

NMI = "6001234567"
LOCATION = "DE0001234567800000000000000012345"


def nem12():
    """A day of half-hours. Two of the imports are substitutes."""
    imports = ",".join(f"{0.5 + i % 5 / 10:.1f}" for i in range(48))
    lines = [
        "100,NEM12,202605050300,MDP,RETAILER",
        f"200,{NMI},E1B1,1,E1,N1,77,kWh,30,",
        f"300,20260504,{imports},V,,,20260505030000,",
        "400,1,10,A,,",
        "400,11,12,S14,32,",
        "400,13,48,A,,",
        f"200,{NMI},E1B1,2,B1,N2,77,Wh,30,",
        f"300,20260504,{','.join(['100'] * 48)},A,,,20260505030000,",
        "900",
    ]
    return "\r\n".join(lines).encode()


def mscons():
    """Four quarter-hours across autumn's change of clock. The third is a substitute."""
    edges = "0230?+02", "0245?+02", "0200?+01", "0215?+01", "0230?+01"
    segments = [
        "UNB+UNOC:3+9900000000001:500+9900000000002:500+261026:0800+REF1++TL",
        "UNH+1+MSCONS:D:04B:UN:2.4c",
        "BGM+7+DOC1+9",
        "DTM+137:202610260800?+00:303",
        "UNS+D",
        "NAD+DP",
        f"LOC+172+{LOCATION}",
        "DTM+163:202610250230?+02:303",
        "DTM+164:202610250230?+01:303",
        "LIN+1",
        "PIA+5+1-1?:1.29.0:SRW",
    ]
    for i, quantity in enumerate(["220:0,25", "220:0,5", "67:9", "220:1"]):
        segments += [
            f"QTY+{quantity}",
            f"DTM+163:20261025{edges[i]}:303",
            f"DTM+164:20261025{edges[i + 1]}:303",
        ]
    segments += [f"UNT+{len(segments)}+1", "UNZ+1+REF1"]
    return ("UNA:+,? '" + "".join(f"{segment}'\n" for segment in segments)).encode()


def feed_entry(address, content, related=(), title=""):
    links = [
        f'<link rel="self" href="{address}"/>',
        *(f'<link rel="related" href="{href}"/>' for href in related),
    ]
    return f"<entry>{''.join(links)}<title>{title}</title><content>{content}</content></entry>"


def green_button(prologue=""):
    """Three hours from 2026-05-04 10:00 UTC, in tenths of Wh taken and in Wh fed in."""
    point = "Customer/1/UsagePoint/7"
    entries = [feed_entry(point, "<espi:UsagePoint/>", [f"{point}/MeterReading"], "Mill")]
    for number, (direction, power, values) in enumerate(
        [(1, -1, (15000, 25000, 35000)), (19, 0, (500, 0, 0))]
    ):
        address = f"{point}/MeterReading/{number}"
        readings = "".join(
            f"<espi:IntervalReading><espi:timePeriod><espi:duration>3600</espi:duration>"
            f"<espi:start>{1777888800 + 3600 * hour}</espi:start></espi:timePeriod>"
            f"<espi:value>{value}</espi:value></espi:IntervalReading>"
            for hour, value in enumerate(values)
        )
        reading_type = (
            f"<espi:ReadingType><espi:flowDirection>{direction}</espi:flowDirection>"
            f"<espi:powerOfTenMultiplier>{power}</espi:powerOfTenMultiplier>"
            "<espi:uom>72</espi:uom></espi:ReadingType>"
        )
        entries += [
            feed_entry(
                address,
                "<espi:MeterReading/>",
                [f"{address}/IntervalBlock", f"ReadingType/{number}"],
            ),
            feed_entry(f"ReadingType/{number}", reading_type),
            feed_entry(
                f"{address}/IntervalBlock/1", f"<espi:IntervalBlock>{readings}</espi:IntervalBlock>"
            ),
        ]
    feed = '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi">'
    return f'<?xml version="1.0"?>{prologue}{feed}{"".join(entries)}</feed>'.encode()
