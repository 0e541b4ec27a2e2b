"""Loads, generators and storage."""

LOAD_SPREAD = 0.4
"""Spread of one rated unit around its class, along its power factor. For loads,
`set_assumptions` changes it. Metered units then teach their island's own. [share of its size]"""
ACROSS_SPREAD = 0.25
"""Spread at right angles to the power factor. [share of the spread along it]"""
UNRATED_SPREAD = 2.5
"""Spread of a unit without a rating, whose size is a guess. [times that of a rated one]"""
OPEN_SIGN_SPREAD = 0.5
"""Spread of the P of a unit that may draw or feed, such as idle storage. [share of its size]"""
SPREAD_WEIGHT = 4.0
"""The weight of these spreads and of `DEVIATION_SHARES`, against the metered loads. [meters]"""
POWER_FACTOR_WEIGHT = 1.0
"""The weight of the assumed spread across the power factor, and of its tilt. [meters]"""
HISTORY_WEIGHT = 10.0
"""The further weight of a spread that was learned from history. [factor]"""
TAILS = ((0.95, 12), (0.05, 2))
"""A unit's deviation and a class's level follow a mixture of Student's t laws.
[probability, and degrees of freedom]"""
LIMIT_TAILS = 5
"""Each probability, envelope and hosting capacity takes an estimate's error as Student's t, with
the 95 % band of the error bars. That error sums skewed households. [degrees of freedom]"""
APPLIANCE_MW = 0.002
"""A load's variance has a further term, which is its mean times this (Velander's law). A lower
`load_spread` lowers it like the other term. [MW] A kettle, a hob or a washing machine."""
CAPACITY_LEVEL = 0.5
"""Ratings that households use less of than this are taken for the sizes of their connections. From
there down to no use, their spread grows to that of unrated loads. [share of the ratings] The mean
demands of 300 Swiss households scatter by 86 %."""
HOUSEHOLD_MVA = 0.05
"""The loads of a class are households if their mean rating is below this. [MVA] 3 x 63 A are 44
kVA."""
HOUSEHOLD_METERS = 7.0
"""The beliefs in appliances and in sizes of connections fade by a factor of e with this number of
metered loads, unless their readings confirm the appliances. [meters] About one house in seven runs
such an appliance at a time."""
LEVEL_CHANGE = 0.5
"""A customer's demand moves to a new level in the course of a series. [probability]"""
OTHER_SIGN = 0.003
"""A unit feeds where it should draw, or the reverse, or is far beyond its rating. [probability]"""

COMMON_LEVEL_SPREAD = 0.5
"""Spread of the level that all rated classes share. [share of the ratings]"""
ROLE_LEVEL_SPREAD = 0.5
"""Spread of the level that all loads share, or all storage, or all machines. [share of ratings]"""
GENERATION_LEVEL_SPREAD = 0.7
"""Spread of the level that all static generators share. [share of what is expected]"""
TYPE_LEVEL_SPREAD = 0.2
"""Spread of the level of one `type` of unit. [share of the ratings]"""
UNRATED_LEVEL_SPREAD = 1.5
"""Spread of the level of a class without ratings. [share of the guessed size]"""
IDLE_LEVEL_SPREAD = 4.0
"""Spread of the level of the units at `scaling` 0. [share of what is expected]"""
GENERATION_SHARE = 0.5
"""The expected output of a static generator, which is rated at its peak. [share of its rating]"""
IDLE_SHARE = 0.1
"""The expected power of a unit at `scaling` 0, and of a controllable one. [share of its size]"""
BUSINESS_SIZE = 2.001
"""A low-voltage load above this size is in a class of businesses. [times the median load]"""
TYPICAL_DROP = 0.03
"""Where no unit has a rating, they are sized to cause this drop in each voltage level. [p.u.]"""
TYPICAL_HOURS = ((0.5, 0.0), (0.1, 0.7), (0.15, 0.3))
"""Night, noon and dawn, from which the directions of metered currents are searched.
[load and generation, as shares of what is expected]"""

UNRATED_TANGENT = 0.3
"""Q of a load without a rating. [share of its P] A power factor of 0.96."""
RATED_Q_SPREAD = 0.025
"""Spread of the Q that the units of one role add together, where Q is rated. [share of P]"""
OPEN_Q_SPREAD = 0.25
"""Spread of a Q that neither a rating nor history gives: of each load's own, and of what all such
loads add together. [share of P]"""
GENERATION_OPEN_Q = 0.3
"""The part of `OPEN_Q_SPREAD` that a learned prior gives to a static generator. [factor]"""
UNRATED_Q_SPREAD = 0.5
"""Spread of the Q that units without any rating add together. [share of the guessed size]"""
INVERTER_Q_RANGE = 0.44
"""How far the Q of an inverter without limits can go. [share of its size] A power factor of 0.9,
as grid codes ask for."""
INVERTER_Q_SPREADS = (0.3, 0.1)
"""Spreads of the Q that all inverters share, and of each one's own. [share of that range]"""

HOUSE_MVA = 0.01
"""A load up to this size is one house on one phase, and a larger one counts as several. [MVA]"""
STATION_HOUSES = 1000
"""The number of houses that an unrated load above low voltage counts as. [houses]"""
LEAST_UNBALANCE = 0.03
"""The least spread between the phases of any unit. [share of its size]"""
EMPTY_PHASE_SPREAD = 0.02
"""Spread on a phase that the model has nothing on. [share of the usual spread]"""
WRONG_PHASE = (1.0, 8.0)
"""The prior of the share of metered houses that `check_model` finds on another phase.
[houses that are, and houses that are not]"""
UNMETERED_ELSEWHERE = 0.15
"""`check_model` takes an unmetered house to be on a given other phase. [probability]"""
UNLISTED_BEHIND_METER = -3.0
"""The model lacks a unit behind a given customer's meter. [log odds]"""

DEVIATION_SHARES = (0.45, 0.4, 0.15)
"""The persistent, the drifting and the random part of a unit's deviation, until a series shows
better. `check_model` derives its persistent share from them. [shares of the variance]"""
DRIFT_MEMORY = 6.0
"""The time constant of the drifting part of a deviation. [steps]"""
LIVELIER_LEVELS = 8.0
"""The process noise of the class levels in a series, over its maximum-likelihood value. [factor]
Chosen on simulated days of SimBench's LV and MV grids."""

HISTORY_HALF_LIFE = 21.0
"""The half-life of a day's weight in a learned prior. [days]"""
RECENT_HALF_LIFE = 2.0
"""The half-life of a learned prior's memory of what was unusual about the last days. [days]"""
HISTORY_PERSISTENT = 0.2
"""The persistent part of a learned prior's error. It is below the first of `DEVIATION_SHARES`,
since history has taken out each customer's own level. [share of the variance]"""
HISTORY_LEVEL_SPREADS = (0.08, 0.005, 0.6)
"""Spread of the level of all learned customers: at first, more for each day since the last
reading, and at most. [share of what is expected]"""
STALE_DAYS = 60.0
"""The age of a learned prior at which each customer's variance has doubled. [days]"""
UNTAUGHT_LEVEL_SPREAD = 0.7
"""Spread of a class's level before any history of it is known. [share of the ratings]"""
SELECTION_SPREAD = 0.1
"""Spread between the levels of a class's members with and without history. [share of the level]"""
