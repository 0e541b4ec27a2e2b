"""The subcommand `validate`, and the flag --validate of `estimate`."""

from collections.abc import Hashable

from ..api.cross_validate import cross_validate
from ..errors import InputError
from ..nets.net import Net
from ..readings.cells import columns_of, spelling
from ..validation.folds import FOLDS
from ..validation.result import CrossValidation, has_failed_folds, has_narrow_bands
from .arguments import ALARM, DONE, NO_ESTIMATE
from .inputs import Inputs, Invocation
from .output import VALIDATION, show


def _bus_called(net: Net, word: str) -> Hashable:
    """Return the index of the bus that has this name, or else this index."""
    buses = net["bus"]
    matches = buses.index[buses["name"].map(spelling) == word]
    if matches.empty:
        matches = buses.index[buses.index.astype(str) == word]
    if len(matches) != 1:
        count = "no bus has" if matches.empty else f"{len(matches)} buses have"
        raise InputError(f"--keep {word!r}: {count} this name. Give a unique name, or the index")
    return matches[0]


def validated(call: Invocation, inputs: Inputs) -> CrossValidation:
    """Cross-validate the estimate that the subcommand `estimate` would make."""
    arguments = call.arguments
    call.say("hiding meters in turn, and predicting them")
    readings = inputs.readings
    prior = inputs.prior_at(None) if inputs.times is None else inputs.prior
    if inputs.times is not None and len(inputs.times) == 1:
        readings = readings.drop(columns=columns_of(readings, ("time",))["time"].name)
        prior = inputs.prior_at(inputs.times[0])
    return cross_validate(
        call.net,
        readings,
        folds=FOLDS if arguments.folds is None else arguments.folds,
        keep=arguments.keep and [_bus_called(call.net, word) for word in arguments.keep],
        n_jobs=arguments.jobs,
        three_phase=inputs.has_phases,
        prior=prior,
        bad_data=arguments.bad_data,
    )


def validate(call: Invocation) -> int:
    """Print the result, and with --out write the table. Return the exit code."""
    validation = validated(call, call.inputs())
    show(call.arguments.out, repr(validation), validation.table, VALIDATION)
    if has_narrow_bands(validation):
        return ALARM
    return NO_ESTIMATE if has_failed_folds(validation) else DONE
