"""What the releases 0.2 add to the public surface. Add to this file; never take anything out."""

import inspect

import pytest
from support import feeder, recording

import pandapower_mcse as mcse
from pandapower_mcse import plotting, simulation
from pandapower_mcse.cli.arguments import parser

PARAMETERS = {
    mcse.estimate_mc: "exact_slack unknown_taps prior",
    mcse.estimate_mc_3ph: "net",
    mcse.estimate_mc_series: "prior times",
    mcse.estimate_mc_to_parquet: (
        "net measurements folder error_bars profiles align window n_jobs prior"
    ),
    mcse.Estimator.estimate: "prior",
    mcse.analyze_observability: "three_phase",
    mcse.suggest_meters: "three_phase prior until confidence",
    mcse.check_model: "net readings align three_phase prior",
    mcse.Findings.apply: "net which readings",
    mcse.learn_prior: "net history timezone rank",
    mcse.load_prior: "path net",
    mcse.from_opendss: "path",
    mcse.operating_envelopes: "net result risk weights guaranteed_mw",
    mcse.hosting_capacity: "net result risk buses power_factor",
    mcse.SeriesResult.voltage_violation_probability: "min_vm_pu max_vm_pu",
    mcse.SeriesResult.overload_probability: "element_type max_loading_percent",
    mcse.LearnedPrior.at: "time",
    mcse.LearnedPrior.update: "readings",
    mcse.LearnedPrior.band: "element_type element times phase",
    mcse.LearnedPrior.save: "path",
    mcse.read_measurements: (
        "net readings meters timezone dayfirst time_format decimal encoding good "
        "interval elements columns stamp separator header omitted_zeros"
    ),
    mcse.Result.to_html: "path findings",
    mcse.SeriesResult.to_html: "path findings",
    simulation.readings_at: "lasting meter_seed",
    plotting.customer: "prior element_type element times phase ax",
    plotting.findings: "net found ax",
}
FILES = (
    "g r s --out o --meters m --timezone z --quiet --no-dayfirst --time-format f --decimal , "
    "--encoding e --good 0 --interval 1h --elements name --time-column t --tag-column t "
    "--value-column v --quality-column q --stamp start --separator ; --no-header --omitted-zeros"
)
FLAGS = {
    "estimate": "--prior p --align 1h --alarm 0.5 --bad-data keep --no-check --jobs 2",
    "check": "--prior p --align 1h --alarm 0.5",
    "learn": "--update",
    "envelopes": "--prior p --align 1h --bad-data keep --jobs 2 --risk 0.1 --guaranteed-kw 4.2",
    "suggest-meters": "--prior p --align 1h --count 2 --objective loading",
    "draft-meters": "",
    "inspect": "",
}


@pytest.mark.parametrize("function", PARAMETERS, ids=lambda function: function.__qualname__)
def test_parameters(function):
    assert set(PARAMETERS[function].split()) <= set(inspect.signature(function).parameters)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    assert parser().parse_args(f"{command} {FILES} {FLAGS[command]}".split()).command == command


def test_columns():
    readings = recording(feeder(), 2)
    calibrations = {f"{kind}_error_percent{end}" for kind in "vpqi" for end in ("", "_std")}
    assert {*calibrations, "steps_late"} <= set(mcse.estimate_mc_series(feeder(), readings).meters)
    findings = mcse.check_model(feeder(), readings)
    of_both = {"kind", "element_type", "elements", "text"}
    assert of_both | {"element", "model", "readings", "probability", "alternatives"} <= set(
        findings.table
    )
    assert of_both | {"suspected"} <= set(findings.blind_spots)
