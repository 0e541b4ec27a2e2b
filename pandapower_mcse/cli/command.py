"""The command `pandapower-mcse`. Each subcommand returns its exit code."""

import logging
import warnings
from collections.abc import Sequence

from ..api.check_model import check_model
from ..api.learn_prior import learn_prior
from ..api.load_prior import load_prior
from ..api.suggest_meters import suggest_meters
from ..errors import EstimationWarning, InputError, warn_of
from ..exports.draft import draft_meters
from ..exports.inspection import inspect_exports
from ..exports.spellings import read_spellings
from ..files import replacing
from ..report.spreadsheets import findings_table, write_csv
from ..results.names import with_names
from .arguments import ALARM, BAD_INPUT, DONE, INTERRUPTED, parser
from .envelopes import envelopes
from .estimate import estimate
from .inputs import Invocation
from .output import INSPECTED_METERS, SUGGESTED_METERS, show
from .terminal import tell, with_flags
from .validate import validate


def _check(call: Invocation) -> int:
    inputs = call.inputs()
    call.say("checking the grid model")
    findings = check_model(
        call.net, inputs.readings, three_phase=inputs.has_phases, prior=inputs.prior
    )
    show(call.arguments.out, repr(findings), findings_table(findings), "findings.csv")
    return ALARM if any(map(call.sounds_alarm, findings.table["probability"])) else DONE


def _suggest_meters(call: Invocation) -> int:
    inputs = call.inputs()
    readings = inputs.readings
    fullest = None
    if inputs.times is not None:
        fullest = readings["time"].value_counts().idxmax()
        call.say(f"planning from {fullest}, which has the most readings")
        readings = readings[readings["time"] == fullest]
    call.net["measurement"] = readings
    meters = suggest_meters(
        call.net,
        call.arguments.count,
        objective=call.arguments.objective,
        three_phase=inputs.has_phases,
        prior=inputs.prior_at(fullest),
    )
    meters = with_names(call.net, meters)
    show(call.arguments.out, meters.to_string(), meters, SUGGESTED_METERS)
    return DONE


def _learn(call: Invocation) -> int:
    arguments = call.arguments
    history = call.readings()
    call.say(f"learning from {len(history)} readings")
    if arguments.update:
        prior = load_prior(arguments.out, call.net).update(history)
    else:
        prior = learn_prior(call.net, history, timezone=arguments.timezone)
    prior.save(arguments.out)
    call.say(f"wrote {arguments.out}: {repr(prior).strip('<>')}")
    return DONE


def _draft_meters(call: Invocation) -> int:
    arguments = call.arguments
    if arguments.out.exists():
        raise InputError(f"{arguments.out} exists, and may hold your work: choose another --out")
    meters = draft_meters(call.net, arguments.readings, read_spellings(**call.reading_options))
    with replacing(arguments.out) as temporary:
        write_csv(meters, temporary)
    call.say(f"wrote {len(meters)} tags to {arguments.out}. Check each row, and fill in the blanks")
    return DONE


def _inspect(call: Invocation) -> int:
    arguments = call.arguments
    spellings = read_spellings(**call.reading_options)
    inspection = inspect_exports(call.net, arguments.readings, arguments.meters, spellings)
    paragraphs = inspection.sheets
    if len(inspection.meters):
        shown = inspection.meters.to_string(index=False, na_rep="", float_format="{:.6g}".format)
        paragraphs = [*paragraphs, shown]
    show(call.arguments.out, "\n\n".join(paragraphs), inspection.meters, INSPECTED_METERS)
    warn_of(inspection.remarks)
    if inspection.problems:
        raise InputError(*inspection.problems)
    return DONE


_SUBCOMMANDS = {
    "estimate": estimate,
    "validate": validate,
    "envelopes": envelopes,
    "check": _check,
    "suggest-meters": _suggest_meters,
    "learn": _learn,
    "inspect": _inspect,
    "draft-meters": _draft_meters,
}


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tell(f"warning: {with_flags(str(message))}")


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's own. Return the exit code."""
    arguments = parser().parse_args(words)
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", EstimationWarning)
        warnings.showwarning = _show_warning
        try:
            return _SUBCOMMANDS[arguments.command](Invocation(arguments))
        except (InputError, OSError) as error:
            tell(f"error: {with_flags(str(error))}")
            return BAD_INPUT
        except KeyboardInterrupt:
            return INTERRUPTED
