"""The warning where the readings put ratios or impedances much further off than was assumed."""

import numpy as np

from ..analysis.ratios import Ratios
from ..errors import and_more
from ..estimation.fit import Fit
from ..grid.model_errors import LINE, RATIO, TRANSFORMER
from .misfits import MOST_NAMED

_FAR = 3.0  # times the assumed spread


def describe_model_errors(fit: Fit) -> list[str]:
    """Return a sentence on the errors that the estimate follows, if any are far off."""
    errors = fit.equations.grid.model_errors
    if fit.failure or not errors.size:
        return []
    kind = errors.parameters.kind
    value = errors.in_state(fit.state)
    assumed = np.array(fit.equations.network.assumptions.of_model)[kind]
    is_far = np.abs(value) > _FAR * assumed
    if not np.count_nonzero(is_far):
        return []

    phrases = []
    if (is_far & (kind == RATIO)).any():
        reduction = fit.model.applied_reduction
        whole = value[reduction.errors] if reduction else value
        ratios = Ratios.of((fit.model.whole or fit.model).equations.network)
        error = np.append(whole, 0)[ratios.parameter]
        count = int(np.sum(np.abs(error) > _FAR * assumed[kind == RATIO][0]))
        worst = np.argsort(-np.abs(error))[: np.clip(count, 1, MOST_NAMED)]
        named = ("{} {}".format(*ratios.windings[i]) + f" ({error[i]:+.1%})" for i in worst)
        phrases.append(f"the ratio of {', '.join(named)}{and_more(count - MOST_NAMED)}")
    for name, of_impedance in ("lines", LINE), ("transformers", TRANSFORMER):
        if len(far := value[is_far & (kind == of_impedance)]):
            phrases.append(f"the impedance of some {name} (up to {max(far, key=abs):+.0%})")
    return [
        f"the readings put {' and '.join(phrases)} off the model's, and the estimate follows them. "
        "check_model looks for the cause"
    ]
