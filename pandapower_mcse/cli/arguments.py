"""The arguments of the command."""

import argparse
from pathlib import Path

from ..operation.candidates import OBJECTIVES
from ..validation.folds import FOLDS

READING_OPTIONS = (
    "timezone",
    "dayfirst",
    "time_format",
    "decimal",
    "encoding",
    "good",
    "interval",
    "elements",
    "stamp",
    "separator",
    "header",
    "omitted_zeros",
)
_COLUMN_FLAGS = {
    "time": "repeat it for a date and a clock, or a start and an end",
    "tag": "repeat it for a tag of several parts, which may be <file> and <column>",
    "value": "that holds the values, by its name or its number",
    "quality": "that holds the flags",
}
WRITE_ONE_FILE = ("learn", "draft-meters")  # for the other commands, --out is a folder
DONE = 0
BAD_INPUT = 2
NO_ESTIMATE = 3
ALARM = 4
INTERRUPTED = 130
_EXIT_CODES = """exit codes:
  0  done
  1  a fault of the program
  2  the input cannot be used, or the output cannot be written
  3  some or all steps have no estimate
  4  done, and --alarm has something to tell, the envelopes are not safe,
     or validate finds that the bands do not hold"""


def _probability(word: str) -> float:
    if not 0 < float(word) <= 1:
        raise argparse.ArgumentTypeError("must be above 0 and at most 1")
    return float(word)


def _unit(word: str) -> tuple[str, str]:
    name, _, unit = word.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError("must be NAME=UNIT")
    return name, unit


def _add_files(command: argparse.ArgumentParser, needs_readings: bool) -> None:
    command.add_argument(
        "grid", type=Path, metavar="GRID", help="pandapower's JSON or Excel, or OpenDSS's .dss"
    )
    command.add_argument(
        "readings",
        type=Path,
        nargs="+" if needs_readings else "*",
        metavar="READINGS",
        help="CSV, Excel, Parquet, MSCONS, NEM12 or Green Button"
        + ("" if needs_readings else "; by default the grid's own"),
    )
    command.add_argument("--meters", type=Path, metavar="FILE", help="what each tag is")
    command.add_argument("--timezone", metavar="ZONE", help="of the times, such as Europe/Berlin")
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add = command.add_argument_group("where a file can be read in two ways").add_argument
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04 is in April")
    add("--time-format", metavar="FORMAT", help="as for strptime")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add("--encoding", help="of the readings and the list of meters, such as cp1250")
    add("--grid-encoding", metavar="ENCODING", help="the same, of the grid")
    add("--good", action="append", metavar="FLAG", help="a flag that marks good values; repeat it")
    add("--interval", help="that each energy is of, such as 15min")
    add("--elements", choices=("name", "index"), help="what a number in the column element is")
    add("--stamp", choices=("start", "end"), help="the end of its interval that a time marks")
    add("--separator", metavar="MARK", help="between the cells of a row")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add(
        "--omitted-zeros",
        action=argparse.BooleanOptionalAction,
        help="whether an absent import or export is zero",
    )
    add(
        "--unit",
        action="append",
        type=_unit,
        metavar="NAME=UNIT",
        help="the unit that a file means by a name, such as kWh/hh=kWh; repeat it",
    )
    for role, text in _COLUMN_FLAGS.items():
        add(f"--{role}-column", action="append", metavar="NAME", help=text)


def _add_prior(command: argparse.ArgumentParser) -> None:
    command.add_argument("--prior", type=Path, metavar="FILE", help="what learn wrote")
    command.add_argument("--align", help="move each reading to the nearest 15min, or the like")


def _add_estimating(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--bad-data",
        choices=("keep", "reject"),
        default="reject",
        help="what to do with suspect readings (reject)",
    )
    command.add_argument("--jobs", type=int, metavar="N", help="windows or folds to run at once")


def _add_folds(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--folds", type=int, metavar="N", help=f"groups of meters to hide in turn ({FOLDS})"
    )
    command.add_argument(
        "--keep",
        action="append",
        metavar="BUS",
        help="the name or index of a bus whose meters are never hidden; repeat it (the sources')",
    )


def _add_alarm(command: argparse.ArgumentParser, cause: str) -> None:
    command.add_argument(
        "--alarm",
        type=_probability,
        metavar="P",
        help=f"exit with 4 if {cause} has this probability",
    )


def parser() -> argparse.ArgumentParser:
    """Return the parser of all subcommands. It puts the chosen one's name into `command`."""
    top = argparse.ArgumentParser(
        "pandapower-mcse",
        description="State estimation for grids with too few meters.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, job: str, needs_out: bool = True) -> argparse.ArgumentParser:
        new = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        writes_a_file = name in WRITE_ONE_FILE
        _add_files(new, needs_readings=writes_a_file or name == "inspect")
        new.add_argument(
            "--out", type=Path, metavar="FILE" if writes_a_file else "DIR", required=needs_out
        )
        return new

    estimate = command("estimate", "write CSV tables and report.html")
    _add_prior(estimate)
    _add_alarm(estimate, "a broken limit")
    _add_estimating(estimate)
    estimate.add_argument("--no-check", action="store_true", help="do not check the grid model")
    estimate.add_argument(
        "--validate", action="store_true", help="cross-validate, and put that into the report"
    )
    _add_folds(estimate)

    validate = command("validate", "hide meters in turn, and predict them", needs_out=False)
    _add_prior(validate)
    _add_estimating(validate)
    _add_folds(validate)

    envelopes = command("envelopes", "write the range of power of each controllable unit")
    _add_prior(envelopes)
    _add_estimating(envelopes)
    envelopes.add_argument(
        "--risk", type=_probability, default=0.01, metavar="P", help="of a broken limit (0.01)"
    )
    envelopes.add_argument(
        "--guaranteed-kw", type=float, metavar="KW", help="that each controllable load gets"
    )

    check = command("check", "find what is wrong with the grid model", needs_out=False)
    _add_prior(check)
    _add_alarm(check, "a finding")

    learn = command("learn", "learn each customer from history")
    learn.add_argument("--update", action="store_true", help="go on from the prior in --out")

    suggest = command("suggest-meters", "find where a meter would help most", needs_out=False)
    _add_prior(suggest)
    suggest.add_argument("--count", type=int, default=5)
    suggest.add_argument("--objective", choices=OBJECTIVES, default="voltage")

    command("inspect", "show how the files are read, and what each meter has", needs_out=False)
    command("draft-meters", "draft the list of meters from the files' tags")
    return top
