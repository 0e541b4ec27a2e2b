"""Taps, lines and transformers. Estimates take impedances as exact, and `check_model` does not."""

TAP_SPREAD = 3.2
"""Spread of a tap around the model's position, once it is unknown or off. [steps]"""
TAP_RANGE = 10
"""How far a tap can go to each side, where its table gives no limits. [steps]"""
TAP_BEYOND_LIMITS = -3.0
"""A tap stands beyond the limits in its table, which may be wrong too. [log odds]"""
UNKNOWN_TAP_MOVES = -3.0
"""A tap that is said to be unknown moves at a given step of a series. [log odds]"""
KNOWN_TAP_MOVES = -12.0
"""Any other tap does, or is off from the start. That is far below `FLAWED_MODEL`, since a series
follows such a tap unasked, and weighs no other flaw against it. [log odds]"""
FLAWED_MODEL = 0.1
"""A model has a flaw of a given kind, such as a wrong tap, at any of its elements. [odds]"""
TRANSFORMER_SPREAD = 0.05
"""Spread of a transformer's impedance. [share] IEC 60076-1 allows 7.5 to 10 %."""
EXACT_LINE_SPREADS = (0.01, 0.005, 0.01)
"""Spreads of a line's impedance, of its type's and of all lines', in an exact model. [share]"""
SURVEYED_LINE_SPREADS = (0.05, 0.03, 0.04)
"""The same spreads in a usual model, from slack in the trench and from temperature. [share]"""
GUESSED_LINE_SPREADS = (0.2, 0.08, 0.15)
"""The same spreads where the lines' lengths are guesses. [share]"""
GUESSED_LENGTHS = -1.5
"""The lines' lengths are guesses. [log odds]"""
WRONG_LINE_SPREADS = (0.5, 1.5, 5.0)
"""The equally likely spreads of the impedance of a line whose record is wrong. [share]"""
LOSS_SPREAD = 0.3
"""Spread of the losses that a learned prior takes off a feeder's reading. [share of them]"""
