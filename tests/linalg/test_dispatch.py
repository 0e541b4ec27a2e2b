"""Calls with records reach the machine code for their own types."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from pandapower_mcse.linalg import dispatch


class _Inner(NamedTuple):
    values: np.ndarray
    factor: float


class _Outer(NamedTuple):
    offset: float
    inner: _Inner


def _total(start: float, outer: _Outer) -> float:
    for i in range(len(outer.inner.values)):
        start += outer.inner.factor * outer.inner.values[i] + outer.offset
    return start


@pytest.mark.parametrize("has_private_part", [True, False])
def test_another_type_or_layout_within_a_record_gets_code_of_its_own(has_private_part, monkeypatch):
    if not has_private_part:
        monkeypatch.setattr(dispatch, "_fingerprint", None)
    loop = numba.njit(_total)
    call = dispatch.quickly_dispatched(loop)
    assert (call is not loop) == has_private_part
    numbers = np.arange(6.0)
    for values in numbers, numbers[::2], numbers.astype(np.int64), numbers + 1:
        outer = _Outer(0.5, _Inner(values, 2.0))
        assert call(1.0, outer) == 1 + 2 * values.sum() + 0.5 * len(values)
    assert len(loop.signatures) == 3
