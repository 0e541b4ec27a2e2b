"""Meters and their faults. Snapshots, series and `check_model` share this catalogue."""

REVERSED_METER = 3e-3
"""A power meter shows the other sign. [probability]"""
WRONG_RATIO = 1e-3
"""A meter of power or current has a wrong ratio or unit. [probability]"""
RATIO_EXPONENTS = (-10, -6, -4, -3, -2, -1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11)
"""The wrong ratios. Each stands for those around it. The nearer ones are likelier, and so is the
slip between kW and MW. [powers of 2]"""
GROSS_ERROR = 1e-3
"""A meter is grossly off: in P, in Q or in both, which are equally likely. [probability]"""
GROSS_SIZES = (4.0, 16384.0)
"""The size of a gross error lies anywhere between these, on a logarithmic scale. [`std_dev`]"""
GROSS_SIZES_IN_CHECKS = (3.0, 900.0)
"""The same scale in `check_model`, where a meter's rivals are flaws that cause small errors. With
the wider one, it is sure of a wrong line where a wrong meter explains as much. [`std_dev`]"""
MISPLACED = 2e-3
"""A meter is really at some other bus, alone or swapped with that one's. [probability]"""
WRONG_RATING = 20.0
"""What looks like a wrong meter is a wrong rating, if no other reading tells them apart. [odds]"""
BEYOND_ANY_RATING = 200.0
"""The ratio up to which a rating may be what is wrong. [factor]"""
WRONG_IF_FLAGGED = 1 / 3
"""A series calls a meter wrong if it is flagged at more of its steps than this. [share]"""
UNSTEADY_FAULT = 0.3
"""The part of a flow meter's fault that shows in its other reading, or varies between moments.
[share of the fault]"""
LIFE_ON_DEAD_ELEMENT = -8.0
"""A sound meter shows a value on an element that is switched off. [log probability]"""
LEAST_LIVE_VOLTAGE = 0.3
"""A lower voltage at a live bus comes from a dead meter, and is left out. [share of that at no
load] No grid can be run below about half."""
RANDOM_SHARE = 0.25
"""The part of a meter's error that is new at each step, until a series shows better. The rest is
systematic. [share of the variance]"""
RANDOM_SHARE_WEIGHT = 8.0
"""The weight of `RANDOM_SHARE`, against the scatter that a series shows. [residuals]"""
