"""Lines, transformers and their taps."""

LINE_IMPEDANCE = 0.1
"""Spread of a line's impedance around the net's. `set_assumptions` changes it. [share] Lengths
come from maps, and a conductor at 60 degrees C has 16 % more resistance than at 20."""
SHARED_LINE_ERROR = 0.5
"""The part of a line's error that all lines of an island share, as with temperature.
[share of the variance]"""
TRANSFORMER_IMPEDANCE = 0.05
"""Spread of a transformer's impedance. `set_assumptions` changes it. [share] IEC 60076-1 allows
7.5 to 10 %."""
TRANSFORMER_RATIO = 0.007
"""Spread of a transformer's ratio. `set_assumptions` changes it. [share] IEC 60076-1 allows 0.5 %,
and half of a tap step of 2.5 % may hide in records that were tuned to readings."""
SHARED_RATIO_ERROR = 0.25
"""The part of a ratio's error that all transformers of an island share, as where 415 V is recorded
as 400. [share of the variance]"""
VARYING_MODEL_ERROR = 0.005
"""The part of the model errors that is new at each step of a series, unless the steps show more.
[share of the variance]"""
DRIFT_BEHIND_TRANSFORMERS = 0.1
"""A further such part of a ratio's error, as far as the voltage meters' errors are systematic. It
stands for what drifts in those errors, as with unbalance. [share of the variance] Without it,
voltages on Keele University's grid misled the estimate of unmetered stations' powers."""
MODEL_ERROR_WEIGHT = 3.0
"""The weight of each assumed spread, against the model errors that the readings show. [errors]"""
LARGEST_MODEL_ERRORS = (0.4, 0.2, 0.06)
"""The readings can raise the spreads of lines, transformers and ratios up to these. [share]"""

TAP_SPREAD = 3.2
"""Spread of a tap around the model's position, once it is unknown or off. [steps]"""
TAP_RANGE = 10
"""How far a tap can go to each side, where its table gives no limits. [steps]"""
TAP_BEYOND_LIMITS = -3.0
"""A tap stands beyond the limits in its table, which may be wrong too. [log odds]"""
UNKNOWN_TAP_MOVES = -3.0
"""A tap that is said to be unknown moves at a given step of a series. [log odds]"""
KNOWN_TAP_MOVES = -12.0
"""Any other tap moves, or is off from the start. This is far below `FLAWED_MODEL`, since a series
follows such a tap unasked, and weighs no other flaw against it. [log odds]"""
FLAWED_MODEL = 0.1
"""A model has a flaw of a given kind, such as a wrong tap, at any of its elements. [odds]"""
EXACT_LINE_SPREADS = (0.01, 0.005, 0.01)
"""Spreads of a line's impedance, of its type's and of all lines', in an exact model. [share]"""
SURVEYED_LINE_SPREADS = (0.5, 0.3, 0.4)
"""The same spreads in a usual model. `check_model` names what goes beyond them.
[share of `line_impedance`]"""
GUESSED_LINE_SPREADS = (0.2, 0.08, 0.15)
"""The same spreads where the lines' lengths are guesses. [share]"""
GUESSED_LENGTHS = -1.5
"""The lines' lengths are guesses. [log odds]"""
WRONG_LINE_SPREADS = (0.5, 1.5, 5.0)
"""The equally likely spreads of the impedance of a line whose record is wrong. [share]"""
UNNAMED_RATIO_SPREAD = 0.3
"""Spread of a ratio in which `check_model` sees no flaw. [share of `transformer_ratio`]"""
WRONG_RATIO_SPREAD = 0.03
"""Spread of a ratio whose record is wrong. [share] 415 V is 3.75 % above 400 V."""
WRONG_RATIO_ODDS = 0.3
"""A transformer's rated voltages are wrong, rather than its tap position. [odds]"""
BADLY_RECORDED_RATIOS = -4.0
"""Most transformers' ratios are wrong, as they were on Keele University's grid. [log odds]"""
LOSS_SPREAD = 0.3
"""Spread of the losses that a learned prior takes off a feeder's reading. [share of them]"""
