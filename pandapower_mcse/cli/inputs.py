"""Reads what the command's arguments name."""

from argparse import Namespace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from ..api.load_prior import load_prior
from ..api.read_measurements import read_measurements
from ..errors import InputError
from ..exports.columns import CHOOSABLE
from ..history.learned_prior import LearnedPrior
from ..nets.grid_file import read_grid
from ..nets.net import Net
from ..nets.primitives import has_conductors
from ..opendss.conversion import read_opendss
from ..readings.cells import BLANK, codes, columns_of
from ..readings.expected import Expected
from ..readings.measurements import PHASE_CODES
from ..readings.timeline import Time, read_times, require_times
from .arguments import READING_OPTIONS
from .output import check_output
from .terminal import tell


class Inputs(NamedTuple):
    """The readings and the prior from which a subcommand estimates, checks or plans."""

    readings: pd.DataFrame
    times: pd.Index | None  # the distinct ones
    has_phases: bool
    prior: LearnedPrior | Literal["auto"]

    def prior_at(self, time: Time | None) -> Expected | Literal["auto"]:
        """Return the option `prior` for a snapshot at this time.

        A learned prior comes with times.
        """
        if not isinstance(self.prior, LearnedPrior):
            return self.prior
        assert time is not None
        return self.prior.at(time)


def _grid(path: Path, encoding: str | None) -> Net:
    read = read_opendss if path.suffix.lower() == ".dss" else read_grid
    try:
        return read(path, encoding)
    except InputError as error:  # --encoding is that of the readings
        problems = (
            text.replace("pass encoding", "pass --grid-encoding") for text in error.problems
        )
        raise InputError(*problems) from error


class Invocation:
    """The arguments and the grid of one call of the command."""

    def __init__(self, arguments: Namespace) -> None:
        check_output(arguments)
        self.arguments = arguments
        self.say(f"reading {arguments.grid}")
        self.net = _grid(arguments.grid, arguments.grid_encoding)
        chosen = {role: getattr(arguments, f"{role}_column") for role in CHOOSABLE}
        columns = {role: names for role, names in chosen.items() if names}
        units = dict(arguments.unit or ())
        options = {name: getattr(arguments, name) for name in READING_OPTIONS}
        self.reading_options: dict[str, Any] = options | {"columns": columns, "units": units}

    def say(self, text: str) -> None:
        """Tell of progress, unless --quiet."""
        if not self.arguments.quiet:
            tell(text)

    def readings(self) -> pd.DataFrame:
        """Return the long table of the files, or without any the grid's own table."""
        arguments = self.arguments
        if not arguments.readings:
            return self.net["measurement"]
        self.say(f"reading {', '.join(map(str, arguments.readings))}")
        return read_measurements(
            self.net, arguments.readings, arguments.meters, **self.reading_options
        )

    def inputs(self) -> Inputs:
        """Read the readings, align their times, and load the prior, as the arguments ask."""
        arguments = self.arguments
        readings = self.readings()
        cells = columns_of(readings, ("time", "phase"))
        times = None
        if "time" in cells:
            step, times = read_times(cells["time"], "time", arguments.align)
            if arguments.align:
                require_times(readings, step)
                readings = readings.assign(**{cells["time"].name: times[step]})[step >= 0]
        elif arguments.prior or arguments.align:
            raise InputError("--prior and --align need readings with times")
        has_phases = "phase" in cells and bool((codes(cells["phase"], PHASE_CODES) != BLANK).any())
        has_phases |= has_conductors(self.net)
        if arguments.prior:
            return Inputs(readings, times, has_phases, load_prior(arguments.prior, self.net))
        return Inputs(readings, times, has_phases, "auto")

    def sounds_alarm(self, probability: float) -> bool:
        """Tell whether --alarm was given, and this reaches it."""
        return self.arguments.alarm is not None and probability >= self.arguments.alarm
