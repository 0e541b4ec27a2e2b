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
    "time": "the column of times; repeat it for a date and a clock time, or a start and an end",
    "tag": "the column of tags; repeat it for a tag of several parts. <file> and <column> stand "
    "for the file's and the column's name",
    "value": "the column of values, by its name or its number",
    "quality": "the column of quality flags",
}
WRITE_ONE_FILE = ("learn", "draft-meters")  # for the other commands, --out is a folder
DONE = 0
BAD_INPUT = 2
NO_ESTIMATE = 3
ALARM = 4
INTERRUPTED = 130
_EXIT_CODES = """exit codes:
  0  done
  1  an internal error
  2  the input cannot be used, or the output cannot be written
  3  some or all steps have no estimate
  4  done, but a probability reaches --alarm, the envelopes are not safe,
     or validate finds that the 95 % bands do not hold"""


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
        "grid",
        type=Path,
        metavar="GRID",
        help="the grid model: a pandapower JSON or Excel file, or an OpenDSS .dss script",
    )
    command.add_argument(
        "readings",
        type=Path,
        nargs="+" if needs_readings else "*",
        metavar="READINGS",
        help="files of readings: CSV, Excel, Parquet, MSCONS, NEM12 or Green Button"
        + ("" if needs_readings else "; by default the grid's own measurement table"),
    )
    command.add_argument(
        "--meters",
        type=Path,
        metavar="FILE",
        help="the list of meters, which says what each tag measures",
    )
    command.add_argument(
        "--timezone", metavar="ZONE", help="the readings' time zone, such as Europe/Berlin"
    )
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add = command.add_argument_group(
        "options for files that can be read in more than one way"
    ).add_argument
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether dates put the day first, so that 03/04 is in April",
    )
    add("--time-format", metavar="FORMAT", help="the format of the times, as for Python's strptime")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add(
        "--encoding",
        help="the text encoding of the readings and the list of meters, such as cp1250",
    )
    add("--grid-encoding", metavar="ENCODING", help="the text encoding of the grid file")
    add(
        "--good",
        action="append",
        metavar="FLAG",
        help="a quality flag that marks good values; may be repeated",
    )
    add("--interval", help="the interval that each energy value covers, such as 15min")
    add(
        "--elements",
        choices=("name", "index"),
        help="whether a number in the column element is a name or an index",
    )
    add(
        "--stamp",
        choices=("start", "end"),
        help="whether a time marks the start or the end of its interval",
    )
    add("--separator", metavar="MARK", help="the character between the cells of a row")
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
        help="the unit that a file means by a name, such as kWh/hh=kWh; may be repeated",
    )
    for role, text in _COLUMN_FLAGS.items():
        add(f"--{role}-column", action="append", metavar="NAME", help=text)


def _add_prior(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--prior", type=Path, metavar="FILE", help="a prior that the command learn has written"
    )
    command.add_argument(
        "--align", help="move each reading to the nearest multiple of this, such as 15min"
    )


def _add_estimating(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--bad-data",
        choices=("keep", "reject"),
        default="reject",
        help="whether suspect readings are kept or left out (default: reject)",
    )
    command.add_argument(
        "--jobs", type=int, metavar="N", help="the number of processes that estimate at once"
    )


def _add_folds(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--folds",
        type=int,
        metavar="N",
        help=f"the number of groups of meters that are hidden in turn (default: {FOLDS})",
    )
    command.add_argument(
        "--keep",
        action="append",
        metavar="BUS",
        help="the name or index of a bus whose meters are never hidden; may be repeated "
        "(default: the buses at the sources)",
    )


def _add_alarm(command: argparse.ArgumentParser, cause: str) -> None:
    command.add_argument(
        "--alarm",
        type=_probability,
        metavar="P",
        help=f"exit with code 4 if {cause} has at least this probability",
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
            "--out",
            type=Path,
            metavar="FILE" if writes_a_file else "DIR",
            required=needs_out,
            help="the file to write" if writes_a_file else "the folder to write into",
        )
        return new

    estimate = command("estimate", "estimate the state, and write CSV tables and report.html")
    _add_prior(estimate)
    _add_alarm(estimate, "a broken limit")
    _add_estimating(estimate)
    estimate.add_argument("--no-check", action="store_true", help="do not check the grid model")
    estimate.add_argument(
        "--validate", action="store_true", help="cross-validate, and put that into the report"
    )
    _add_folds(estimate)

    validate = command(
        "validate", "test the estimate on this grid by hiding meters", needs_out=False
    )
    _add_prior(validate)
    _add_estimating(validate)
    _add_folds(validate)

    envelopes = command("envelopes", "write safe power limits for each controllable unit")
    _add_prior(envelopes)
    _add_estimating(envelopes)
    envelopes.add_argument(
        "--risk",
        type=_probability,
        default=0.01,
        metavar="P",
        help="the accepted probability of a broken limit (default: 0.01)",
    )
    envelopes.add_argument(
        "--guaranteed-kw",
        type=float,
        metavar="KW",
        help="the power that each controllable load gets in any case",
    )

    check = command("check", "find errors in the grid model", needs_out=False)
    _add_prior(check)
    _add_alarm(check, "a finding")

    learn = command("learn", "learn each customer's usual power from past readings")
    learn.add_argument(
        "--update", action="store_true", help="add the readings to the existing prior in --out"
    )

    suggest = command("suggest-meters", "find where a meter would help most", needs_out=False)
    _add_prior(suggest)
    suggest.add_argument("--count", type=int, default=5, help="the number of meters (default: 5)")
    suggest.add_argument(
        "--objective",
        choices=OBJECTIVES,
        default="voltage",
        help="the quantity whose uncertainty is to fall (default: voltage)",
    )

    command("inspect", "show how the files are read, and each meter's values", needs_out=False)
    command("draft-meters", "draft the list of meters from the files' tags")
    return top
