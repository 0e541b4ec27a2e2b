"""The subcommand `envelopes`."""

from ..api.operating_envelopes import operating_envelopes
from ..operation.units import require_controllable_units
from ..report.spreadsheets import write_csv
from ..results.names import with_names
from ..series.view import view_of
from .arguments import ALARM, DONE, NO_ESTIMATE
from .estimate import estimated
from .inputs import Invocation
from .output import FILES_OF_ENVELOPES, filling
from .terminal import tell


def envelopes(call: Invocation) -> int:
    """Write each unit's range, and the limits that even the least ranges break."""
    arguments = call.arguments
    require_controllable_units(call.net)
    inputs = call.inputs()
    result = estimated(call, inputs)
    if not view_of(result).has_estimate:
        tell("error: there is no estimate, and nothing was written")
        return NO_ESTIMATE
    call.say("sharing out the room")
    guaranteed = (
        None if arguments.guaranteed_kw is None else {"load": arguments.guaranteed_kw / 1e3}
    )
    ranges = operating_envelopes(call.net, result, arguments.risk, guaranteed_mw=guaranteed)
    with filling(arguments.out) as folder:
        for name, table in zip(FILES_OF_ENVELOPES, (ranges.table, ranges.violations)):
            write_csv(with_names(call.net, table.reset_index()), folder / name)
    call.say(f"wrote {arguments.out / FILES_OF_ENVELOPES[0]}")
    if not result:
        return NO_ESTIMATE
    return DONE if ranges else ALARM
