"""The subcommand `estimate`."""

from pathlib import Path

from ..api.estimate_mc import estimate_mc
from ..api.estimate_mc_3ph import estimate_mc_3ph
from ..api.estimate_mc_series import estimate_mc_series
from ..diagnosis.findings import Findings
from ..errors import InputError, counted
from ..estimation.options import Options
from ..report.gathering import Report, findings_or_reason, gather
from ..report.page import page
from ..report.spreadsheets import element_table, findings_table, write_csv
from ..results.result import Result
from ..series.result import SeriesResult
from ..series.view import view_of
from ..validation.wording import headline
from .arguments import ALARM, DONE, NO_ESTIMATE
from .inputs import Inputs, Invocation
from .output import FILES_OF_ESTIMATE, filling
from .terminal import tell
from .validate import validated


def estimated(call: Invocation, inputs: Inputs) -> Result | SeriesResult:
    """Estimate a series if the readings have several times, and else a snapshot."""
    net = call.net
    bad_data = call.arguments.bad_data
    steps = 1 if inputs.times is None else len(inputs.times)
    phases = " in three phases" if inputs.has_phases else ""
    call.say(
        f"estimating {len(net['bus'])} buses{phases} at {counted(steps, 'time')} "
        f"from {len(inputs.readings)} readings"
    )
    if steps > 1:
        return estimate_mc_series(
            net,
            inputs.readings,
            n_jobs=call.arguments.jobs,
            three_phase=inputs.has_phases,
            prior=inputs.prior,
            bad_data=bad_data,
        )
    net["measurement"] = inputs.readings
    prior = inputs.prior_at(None if inputs.times is None else inputs.times[0])
    if inputs.has_phases:
        return estimate_mc_3ph(net, prior=prior, bad_data=bad_data)
    return estimate_mc(net, prior=prior, bad_data=bad_data)


def _check(call: Invocation, inputs: Inputs) -> Findings | str:
    call.say("checking the grid model")
    options = Options(three_phase=inputs.has_phases)
    findings = findings_or_reason(call.net, inputs.readings, options, inputs.prior)
    if isinstance(findings, str):
        tell(f"warning: {findings}")
    return findings


def _write(out: Path, report: Report, result: Result | SeriesResult, findings: object) -> None:
    tables = {name: element_table(report, name) for name in report.risks}
    tables["limits"] = report.ranking.drop(columns=["step", "position", "district"])
    tables["suspects"] = report.suspects
    if isinstance(result, SeriesResult):
        tables["status"] = result.status.reset_index()
    if isinstance(findings, Findings):
        tables["findings"] = findings_table(findings)
    if report.validation is not None:
        tables["validation"] = report.validation.table
    with filling(out, FILES_OF_ESTIMATE) as folder:
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        (folder / "report.html").write_text(page(report), "utf-8")


def estimate(call: Invocation) -> int:
    """Write the tables and the report. Return the exit code."""
    arguments = call.arguments
    out = arguments.out
    if not arguments.validate and (arguments.keep or arguments.folds is not None):
        raise InputError("--folds and --keep need --validate")
    inputs = call.inputs()
    result = estimated(call, inputs)
    if not view_of(result).has_estimate:
        tell("error: there is no estimate, and nothing was written")
        return NO_ESTIMATE
    findings = False if arguments.no_check else _check(call, inputs)
    validation = validated(call, inputs) if arguments.validate else None

    call.say("writing the tables and the report")
    report = gather(result, findings, validation)
    if isinstance(result, Result):  # a snapshot does not know its time
        report.estimates.times = inputs.times
    _write(out, report, result, findings)

    worst = report.ranking.iloc[0]
    name = worst["name"] or f"{worst.element_type} {worst.element}"
    call.say(f"nearest to a limit: {name}, {min(worst.probability, 0.99):.0%} likely to break it")
    if validation is not None:
        call.say(headline(validation.summary))
    call.say(f"wrote {out / 'report.html'}")
    if not result:
        return NO_ESTIMATE
    return ALARM if call.sounds_alarm(worst.probability) else DONE
