"""The command `pandapower-mcse`."""

import logging
import os
import re
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ..api.check_model import check_model
from ..api.estimate_mc import estimate_mc
from ..api.estimate_mc_3ph import estimate_mc_3ph
from ..api.estimate_mc_series import estimate_mc_series
from ..api.learn_prior import learn_prior, load_prior
from ..api.read_measurements import read_measurements, sheets_of
from ..api.suggest_meters import suggest_meters
from ..diagnosis.findings import Findings
from ..errors import EstimationWarning, InputError
from ..exports.columns import CHOOSABLE
from ..exports.draft import draft
from ..exports.sheet_reader import tags_of
from ..files import replacing
from ..nets.grid_file import read_grid
from ..nets.power_flow_case import Net
from ..readings.cells import BLANK, codes, columns_of
from ..readings.measurements import PHASE_CODES
from ..readings.timeline import read_times, require_times
from ..report.gathering import findings_or_reason, gather, with_names
from ..report.page import page
from ..report.spreadsheets import element_table, write_csv
from .arguments import READING_OPTIONS, parser

DONE, BAD_INPUT, NO_ESTIMATE, ALARM, INTERRUPTED = 0, 2, 3, 4, 130
_OF_ESTIMATE = [
    f"{name}.csv"
    for name in ("bus", "line", "trafo", "trafo3w", "limits", "suspects", "findings", "status")
]


def _tell(text: str, stream: Any = None) -> None:
    """Names from files must not steer the terminal, nor fail on its encoding."""
    stream, text = stream or sys.stderr, re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")


def _with_flags(message: str) -> str:
    """The options that a message names, as the command spells them."""
    message = message.replace("dayfirst=True or False", "--dayfirst or --no-dayfirst")
    message = re.sub(
        r"columns=\{(.*?)\}",
        lambda m: " and ".join(f"--{r}-column" for r in re.findall(r"'(\w+)'", m[1])),
        message,
    )
    names = "|".join((*READING_OPTIONS, "align"))
    return (
        re.sub(
            rf"\b([Pp]ass) ({names})\b=?", lambda m: f"{m[1]} --{m[2].replace('_', '-')} ", message
        )
        .replace(" ,", ",")
        .rstrip()
    )


@contextmanager
def _folder(out: Path, stale: Sequence[str] = ()) -> Iterator[Path]:
    """Files move in only when all are written. Then those of an earlier run that are `stale` go."""
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".part-", dir=out) as scratch:
        yield Path(scratch)
        names = sorted(os.listdir(scratch))
        for name in names:  # on Windows, a file that is open in a spreadsheet fails here
            if (out / name).exists():
                open(out / name, "ab").close()
        for name in names:
            os.replace(Path(scratch, name), out / name)
    for name in set(stale) - set(names):
        (out / name).unlink(missing_ok=True)


class _Run:
    def __init__(self, arguments: Namespace) -> None:
        self.given, out = arguments, arguments.out
        inputs = [arguments.grid, arguments.meters, *arguments.readings]
        written = (
            [out, *(out / name for name in (*_OF_ESTIMATE, "suggested_meters.csv"))] if out else []
        )
        if clash := {one.resolve() for one in inputs if one} & {one.resolve() for one in written}:
            raise InputError(f"--out would overwrite the input {clash.pop()}")
        if (
            out
            and out.exists()
            and out.is_dir() == (arguments.command in ("learn", "draft-meters"))
        ):
            raise InputError(
                f"--out {out} is a {'folder, not a file' if out.is_dir() else 'file, not a folder'}"
            )
        self.say(f"reading {arguments.grid}")
        self.net: Net = read_grid(arguments.grid)
        self.columns = {
            role: name for role in CHOOSABLE if (name := getattr(arguments, f"{role}_column"))
        }

    def say(self, text: str) -> None:
        if not self.given.quiet:
            _tell(text)

    def read(self, files: list[Path]) -> pd.DataFrame:
        if not files:
            return self.net["measurement"]
        self.say(f"reading {', '.join(map(str, files))}")
        options = {name: getattr(self.given, name) for name in READING_OPTIONS}
        return read_measurements(
            self.net, files, self.given.meters, columns=self.columns, **options
        )

    def inputs(self) -> tuple[pd.DataFrame, pd.Index | None, bool, Any]:
        """The readings, their distinct times, whether they have phases, and the prior."""
        given, readings, times = self.given, self.read(self.given.readings), None
        cells = columns_of(readings, ("time", "phase"))
        if "time" in cells:
            step, times = read_times(cells["time"], "time", given.align)
            if given.align:
                require_times(readings, step)
                readings = readings.assign(**{cells["time"].name: times[step]})[step >= 0]
        elif given.prior or given.align:
            raise InputError("--prior and --align need readings with times")
        has_phases = "phase" in cells and bool((codes(cells["phase"], PHASE_CODES) != BLANK).any())
        return (
            readings,
            times,
            has_phases,
            load_prior(given.prior, self.net) if given.prior else "auto",
        )

    def estimate(self) -> int:
        given, net, (readings, times, has_phases, prior) = self.given, self.net, self.inputs()
        steps = 1 if times is None else len(times)
        self.say(
            f"estimating {len(net['bus'])} buses{' in three phases' * has_phases} at {steps} "
            f"time{'s' * (steps > 1)} from {len(readings)} readings"
        )
        result: Any
        if times is not None and steps > 1:
            options = {"three_phase": has_phases, "prior": prior, "bad_data": given.bad_data}
            result = estimate_mc_series(net, readings, n_jobs=given.jobs, **options)
        else:
            net["measurement"], own = (
                readings,
                prior.at(times[0]) if given.prior and times is not None else prior,
            )
            result = (estimate_mc_3ph if has_phases else estimate_mc)(
                net, prior=own, bad_data=given.bad_data
            )
        if "bus" not in result._values or pd.isna(result._values["bus"]).all():
            _tell("error: there is no estimate, and nothing was written")
            return NO_ESTIMATE
        findings: Any = False
        if not given.no_check:
            self.say("checking the grid model")
            findings = findings_or_reason(net, readings, three_phase=has_phases, prior=prior)
            if isinstance(findings, str):
                _tell(f"warning: {findings}")
        self.say("writing the tables and the report")
        report = gather(result, findings)
        if steps == 1:
            report = report._replace(estimates=report.estimates._replace(times=times))
        tables = {name: element_table(report, name) for name in report.risks}
        tables |= {
            "limits": report.ranking.drop(columns="step"),
            "suspects": report.suspects,
        }
        tables |= {"status": result.status.reset_index()} if steps > 1 else {}
        tables |= {"findings": findings.table} if isinstance(findings, Findings) else {}
        with _folder(given.out, _OF_ESTIMATE) as folder:
            for name, table in tables.items():
                write_csv(table, folder / f"{name}.csv")
            (folder / "report.html").write_text(page(report), "utf-8")
        worst = report.ranking.iloc[0]
        self.say(
            "nearest to a limit: "
            f"{worst['name'] or worst.element_type + ' ' + str(worst.element)}, "
            f"{min(worst.probability, 0.99):.0%} likely to break it"
        )
        self.say(f"wrote {given.out / 'report.html'}")
        return (
            NO_ESTIMATE
            if not result
            else ALARM
            if worst.probability >= (given.alarm or 2)
            else DONE
        )

    def check(self) -> int:
        readings, _, has_phases, prior = self.inputs()
        self.say("checking the grid model")
        findings = check_model(self.net, readings, three_phase=has_phases, prior=prior)
        self._print(repr(findings), findings.table, "findings.csv")
        return ALARM if (findings.table["probability"] >= (self.given.alarm or 2)).any() else DONE

    def suggest_meters(self) -> int:
        readings, times, has_phases, prior = self.inputs()
        if times is not None:
            time = readings["time"].value_counts().idxmax()
            self.say(f"planning from {time}, which has the most readings")
            readings, prior = (
                readings[readings["time"] == time],
                prior.at(time) if self.given.prior else prior,
            )
        self.net["measurement"] = readings
        meters = suggest_meters(
            self.net,
            self.given.count,
            objective=self.given.objective,
            three_phase=has_phases,
            prior=prior,
        )
        meters = with_names(self.net, meters)
        self._print(meters.to_string(), meters, "suggested_meters.csv")
        return DONE

    def _print(self, text: str, table: pd.DataFrame, name: str) -> None:
        if self.given.out:
            with _folder(self.given.out) as folder:
                write_csv(table, folder / name)
        _tell(text, sys.stdout)

    def learn(self) -> int:
        given = self.given
        history = self.read(given.readings)
        self.say(f"learning from {len(history)} readings")
        if given.update:
            prior = load_prior(given.out, self.net).update(history)
        else:
            prior = learn_prior(self.net, history, timezone=given.timezone)
        prior.save(given.out)
        self.say(f"wrote {given.out}: {repr(prior)[1:-1]}")
        return DONE

    def draft_meters(self) -> int:
        given, tags = self.given, dict[str, str]()
        if given.out.exists():
            raise InputError(f"{given.out} exists, and may hold your work: choose another --out")
        for path in given.readings:
            for sheet in sheets_of(path, None, self.columns, given.encoding):
                tags |= tags_of(sheet, self.columns)
        with replacing(given.out) as temporary:
            write_csv(draft(self.net, tags), temporary)
        self.say(f"wrote {len(tags)} tags to {given.out}. Check each row, and fill in the blanks")
        return DONE


def main(words: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(words)
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", EstimationWarning)
        warnings.showwarning = lambda message, *_, **__: _tell(
            f"warning: {_with_flags(str(message))}"
        )
        try:
            return int(getattr(_Run(arguments), arguments.command.replace("-", "_"))())
        except (InputError, OSError) as error:
            _tell(f"error: {_with_flags(str(error))}")
            return BAD_INPUT
        except KeyboardInterrupt:
            return INTERRUPTED
