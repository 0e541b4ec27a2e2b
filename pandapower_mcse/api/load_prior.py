"""`load_prior`: a learned prior from its file."""

from os import PathLike

from ..errors import InputError, warn
from ..history.changed_nets import carry_over
from ..history.layout import read_layout
from ..history.learned_prior import LearnedPrior
from ..history.prior_file import read_prior
from ..nets.net import Net


def load_prior(path: str | PathLike[str], net: Net | None = None) -> LearnedPrior:
    """Read what `prior.save` wrote.

    With a net, it says which elements have changed since, keeps the rest, and can then be updated
    with readings of the new ones.
    """
    layout, profiles, zone = read_prior(path)
    if net is not None:
        new_layout = read_layout(net)
        changes = "; ".join(carry_over(profiles, layout, new_layout))
        if not profiles.known.any():
            raise InputError(f"{path} is the prior of another net: {changes}")
        if changes:
            warn(f"the net has changed since {path} was learned. {changes}")
        layout = new_layout._replace(sizes=profiles.sizes)
    return LearnedPrior(layout, profiles, zone)
