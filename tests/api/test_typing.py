"""Editors and mypy see the name and the type of every public argument."""

import dataclasses
import inspect
import typing

import pytest

import pandapower_mcse as mcse
from pandapower_mcse.api import option_types
from pandapower_mcse.estimation.options import ALGORITHMS, AlgorithmName, Options


def _public_functions():
    things = [getattr(mcse, name) for name in mcse.__all__]
    for module in mcse.networks, mcse.plotting, mcse.simulation:
        things += [
            thing
            for name, thing in vars(module).items()
            if not name.startswith("_") and getattr(thing, "__module__", "") == module.__name__
        ]
    methods = [
        method
        for thing in filter(inspect.isclass, things)
        for name, method in vars(thing).items()
        if not name.startswith("_")
    ]
    return list(filter(inspect.isfunction, (*things, *methods, mcse.Estimator.__init__)))


def _has_any(kind):
    if typing.is_typeddict(kind):
        return any(map(_has_any, typing.get_type_hints(kind).values()))
    return kind is typing.Any or any(map(_has_any, typing.get_args(kind)))


def test_no_public_argument_is_of_any_type():
    functions = _public_functions()
    assert len(functions) > 40
    untyped = [
        f"{function.__qualname__}({name})"
        for function in functions
        for name, kind in typing.get_type_hints(function).items()
        if name != "return" and _has_any(kind)
    ]
    assert untyped == []


def test_the_typed_options_are_those_that_are_taken():
    taken = {option.name for option in dataclasses.fields(Options)} - {"algorithm"}
    assert set(option_types.EstimatorOptions.__annotations__) == taken
    of_snapshots = set(option_types.SnapshotOptions.__annotations__)
    assert of_snapshots == taken - {"three_phase"}
    named = set(inspect.signature(mcse.estimate_mc).parameters) - {"net", "algorithm", "handover"}
    assert named | set(option_types.HandoverOptions.__annotations__) == of_snapshots
    assert set(typing.get_args(AlgorithmName)) == set(ALGORITHMS)


@pytest.mark.slow
def test_mypy_finds_a_misspelt_option_and_a_wrong_choice(tmp_path):
    api = pytest.importorskip("mypy.api")
    program = """
import pandapower_mcse as mcse
net = mcse.networks.case141()
mcse.estimate_mc_3ph(net, "pfpcmc", bad_data="reject", unknown_taps=[0])
mcse.estimate_mc_3ph(net, bad_date="reject")
mcse.Estimator(net, bad_data="drop")
mcse.estimate_mc(net, "pfpcmc-s3")
mcse.estimate_mc_series(net, k=2)
"""
    (tmp_path / "program.py").write_text(program)
    report = api.run([str(tmp_path / "program.py"), "--cache-dir", str(tmp_path)])[0]
    wrong_lines = {line.split(":")[1] for line in report.splitlines() if ": error:" in line}
    assert wrong_lines == {"5", "6", "7", "8"}, report
