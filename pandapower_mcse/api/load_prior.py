"""`load_prior`: a learned prior from its file."""

from os import PathLike

from ..errors import InputError, warn
from ..history.changed_nets import carry_over
from ..history.layout import read_layout
from ..history.learned_prior import LearnedPrior
from ..history.prior_file import read_prior
from ..nets.net import Net


def load_prior(path: str | PathLike[str], net: Net | None = None) -> LearnedPrior:
    """Read a prior from the file that `LearnedPrior.save` has written.

    Args:
        path: The file.
        net: The grid as it is now. If it is given, a warning names the elements that have changed.
            The other customers are kept, and the prior can then be updated with readings of the new
            elements.

    Returns:
        The `LearnedPrior`.

    Raises:
        InputError: If the file is damaged, is from a later release, exceeds 8 GiB, or shares no
            customer with `net`.

    Examples:
        >>> import pandas as pd
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> times = pd.date_range("2026-03-02", periods=14 * 24, freq="h")
        >>> history = pd.DataFrame({"time": times, "value": 0.05 + times.hour / 1000}).assign(
        ...     measurement_type="p", element_type="load", element=0, std_dev=0.001
        ... )
        >>> prior = mcse.learn_prior(net, history)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     prior.save(f"{folder}/prior.npz")
        ...     mcse.load_prior(f"{folder}/prior.npz", net)
        <LearnedPrior of 1 of 84 elements, rank 0, up to 2026-03-15>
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
