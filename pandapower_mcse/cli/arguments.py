"""The arguments of the command."""

import argparse
from pathlib import Path

READING_OPTIONS = (
    "timezone",
    "dayfirst",
    "time_format",
    "decimal",
    "encoding",
    "good",
    "interval",
    "elements",
)
_EXIT_CODES = """exit codes:
  0  done
  1  a fault of the program
  2  the input cannot be used, or the output cannot be written
  3  some or all steps have no estimate
  4  done, and --alarm has something to tell"""


def _probability(word: str) -> float:
    if not 0 < float(word) <= 1:
        raise argparse.ArgumentTypeError("must be above 0 and at most 1")
    return float(word)


def _add_files(command: argparse.ArgumentParser, readings: str) -> None:
    command.add_argument("grid", type=Path, metavar="GRID", help="pandapower's JSON or Excel")
    command.add_argument(
        "readings",
        type=Path,
        nargs=readings,
        metavar="READINGS",
        help="CSV, Excel or Parquet" + "; by default the grid's own" * (readings == "*"),
    )
    command.add_argument("--meters", type=Path, metavar="FILE", help="what each tag is")
    command.add_argument("--timezone", metavar="ZONE", help="of the times, such as Europe/Berlin")
    command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add = command.add_argument_group("where a file can be read in two ways").add_argument
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 03/04 is in April")
    add("--time-format", metavar="FORMAT", help="as for strptime")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add("--encoding", help="such as cp1250")
    add("--good", action="append", metavar="FLAG", help="a flag that marks good values; repeat it")
    add("--interval", help="that each energy is of, such as 15min")
    add("--elements", choices=("name", "index"), help="what a number in the column element is")
    for role in "time", "tag", "value", "quality":
        add(f"--{role}-column", metavar="NAME")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "pandapower-mcse", description="State estimation for grids with too few meters.",
        epilog=_EXIT_CODES, formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )  # fmt: skip
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, job: str, out: str, readings: str = "*") -> argparse.ArgumentParser:
        one = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        _add_files(one, readings)
        is_optional = name in ("check", "suggest-meters")
        one.add_argument("--out", type=Path, metavar=out, required=not is_optional)
        return one

    estimate = command("estimate", "write CSV tables and report.html", "DIR")
    check = command("check", "find what is wrong with the grid model", "DIR")
    learn = command("learn", "learn each customer from history", "FILE", "+")
    suggest = command("suggest-meters", "find where a meter would help most", "DIR")
    command("draft-meters", "draft the list of meters from the files' tags", "FILE", "+")
    for one in estimate, check, suggest:
        one.add_argument("--prior", type=Path, metavar="FILE", help="what learn wrote")
        one.add_argument("--align", help="move each reading to the nearest 15min, or the like")
    for one, what in (estimate, "a broken limit"), (check, "a finding"):
        one.add_argument(
            "--alarm",
            type=_probability,
            metavar="P",
            help=f"exit with 4 if {what} has this probability",
        )
    estimate.add_argument(
        "--bad-data",
        choices=("keep", "reject"),
        default="reject",
        help="what to do with suspect readings (reject)",
    )
    estimate.add_argument("--no-check", action="store_true", help="do not check the grid model")
    estimate.add_argument("--jobs", type=int, metavar="N", help="windows to run at once")
    learn.add_argument("--update", action="store_true", help="go on from the prior in --out")
    suggest.add_argument("--count", type=int, default=5)
    suggest.add_argument("--objective", choices=("voltage", "loading"), default="voltage")
    return top
