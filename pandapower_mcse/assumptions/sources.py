"""Sources and generators. A set point is met, or missed by a little or by a lot."""

Mixture = tuple[tuple[float, float], ...]

SOURCE_VOLTAGE: Mixture = (
    (2e-4, 0.45),
    (0.003, 0.15),
    (0.008, 0.2),
    (0.016, 0.15),
    (0.04, 0.049),
    (0.15, 0.001),
)
"""A source's voltage around its set point. In a series it starts from this, and moves as fast as
the readings show. [spread in p.u., and probability]"""
SOURCE_SPREAD_IN_CHECKS = 0.02
"""The one Gaussian that stands for that law in `check_model`. It is wider than the law's own 0.012
so as to cover the tails, for which a tap would otherwise be blamed. [p.u.]"""
SOURCE_RANGE = 0.05
"""Spread of a source whose set point is not relied on, as while suspects are weighed. [p.u.]"""
SET_POINT_PERSISTENT = 0.8
"""The part of a set point's error that is common to the moments of `check_model`, which are too
few to learn it from. [share of the variance]"""
SOURCE_UNBALANCE: Mixture = ((0.0015, 0.5), (0.003, 0.35), (0.007, 0.13), (0.015, 0.02))
"""Each component of a source's zero and negative sequence. [spread in p.u., and probability]
EN 50160 allows 2 %."""
INFEED_ANGLES: Mixture = ((1e-4, 0.3), (0.005, 0.25), (0.02, 0.3), (0.06, 0.149), (0.5, 0.001))
"""The angle between two sources of one island. [spread in radians, and probability]"""
PHASOR_REFERENCE: Mixture = ((1e-6, 0.6), (0.01, 0.03), (0.1, 0.07), (2.0, 0.3))
"""The phasor units' reference, against the source's angle. [spread in radians, and probability]"""
GENERATOR_VOLTAGE: Mixture = ((0.001, 0.5), (0.004, 0.4), (0.01, 0.095), (0.04, 0.005))
"""The voltage that a generator holds. [spread in p.u., and probability]"""
GENERATOR_LIMIT: Mixture = ((0.003, 0.6), (0.03, 0.39), (0.3, 0.0095), (3.0, 0.0005))
"""A generator's Q at its limit. [spread as a share of the limit, and probability]"""
KEEPS_LIMITS = 0.75
"""Generators keep their reactive limits, though no option of the net says so. [probability]"""
