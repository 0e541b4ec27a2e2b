"""A script gives the powers and voltages that OpenDSS has, or the import says why it cannot."""

import numpy as np
import pytest
from circuits import SMALL, Reference, by_name, written

from pandapower_mcse import EstimationWarning, InputError, estimate_mc_3ph, from_opendss
from pandapower_mcse.opendss.engine import private_engine

SPUR = """new transformer.farm phases=1 buses=[mill.1.0 farm.1.0] kvs=[6.35 0.23] kvas=[25 25]
new load.farm bus1=farm.1 phases=1 kv=0.23 kw=6
"""


@pytest.mark.parametrize(
    "settings",
    [
        "loadmult=0.3 genmult=0.6",
        "year=4 %growth=10 loadmult=0.5",
        *(f"year={year}" for year in (1, 2, 3, 5, 6, 9)),
    ],
)
def test_multipliers_and_growth_are_those_of_opendss(tmp_path, settings):
    script = f"""{SMALL}new growthshape.fast npts=2 year=[2 5] mult=[1.2 1.05]
    new load.fixed bus1=mill kv=11 kw=100 status=fixed
    new load.exempt bus1=mill kv=11 kw=100 status=exempt
    new load.growing bus1=mill kv=11 kw=100 growth=fast
    new generator.variable bus1=mill kv=11 kw=50
    new generator.fixed bus1=mill kv=11 kw=50 status=fixed
    set {settings} tolerance=1e-9
    solve"""
    net = from_opendss(written(tmp_path, script))
    with private_engine() as engine:
        engine.Text.Commands(script)
        for table, kind in ("load", "load"), ("sgen", "generator"):
            for row in net[table].itertuples():
                engine.Circuit.SetActiveElement(f"{kind}.{row.name}")
                kilowatts = abs(sum(engine.CktElement.Powers()[::2]))
                assert 1e3 * row.p_mw * row.scaling == pytest.approx(kilowatts, rel=1e-6), row.name


@pytest.mark.parametrize(
    ("bases", "wrong", "cure"),
    [
        ("11 0.23", "farm has 0.23 kV for 0.3984", "0.3984"),
        ("0.4", "source has 0.4 kV for 11", "11"),
    ],
)
def test_a_base_that_contradicts_the_winding_is_named_with_its_cure(tmp_path, bases, wrong, cure):
    script = SMALL + SPUR + "set voltagebases=[{}]\ncalcv"
    with pytest.warns(EstimationWarning, match=f"{wrong}.*Add {cure} to 'Set VoltageBases'"):
        from_opendss(written(tmp_path, script.format(bases)))
    net = from_opendss(written(tmp_path, script.format(f"{bases} {cure}")))
    assert net.bus.vn_kv.tolist() == pytest.approx([11, 11, 0.4], rel=0.01)


@pytest.mark.parametrize("line", ["vsource.source.frequency=50", "set basefrequency=50"])
def test_a_source_that_is_dead_at_the_scripts_frequency_is_refused(tmp_path, line):
    with pytest.raises(InputError, match="vsource.source has a frequency.*DefaultBaseFrequency=50"):
        from_opendss(written(tmp_path, SMALL + line))
    net = from_opendss(written(tmp_path, f"Set DefaultBaseFrequency=50\n{SMALL}{line}"))
    assert (net.f_hz, net.ext_grid.vm_pu[0]) == (50, pytest.approx(1, abs=1e-3))


@pytest.mark.parametrize("sequence", ["negative", "zero"])
def test_a_source_of_another_sequence_is_refused_for_that(tmp_path, sequence):
    with pytest.raises(InputError, match=f"vsource.source has sequence={sequence}"):
        from_opendss(written(tmp_path, f"{SMALL}edit vsource.source sequence={sequence}"))


@pytest.mark.parametrize("ohms", [1e-10, 1e-13])
@pytest.mark.parametrize(
    "busbar",
    [
        "line.bar bus1=mill bus2=yard r1={0} x1={0} r0={0} x0={0} c1=0 c0=0",
        "reactor.bar bus1=mill bus2=yard x={0}",
        "transformer.bar buses=[mill yard] kvs=[11 11] xhl={0} %loadloss={0}",
    ],
)
@pytest.mark.filterwarnings("ignore:OpenDSS's power flow")
def test_a_busbar_of_next_to_no_impedance_joins_its_buses(tmp_path, busbar, ohms):
    script = (
        SMALL
        + "new {}\nnew load.yard bus1=yard.3 phases=1 kv=6.35 kw=500\nset voltagebases=[11]\ncalcv"
    )
    reference = Reference(written(tmp_path, script.format(busbar.format(1e-5)), "sound.dss"))
    net = from_opendss(written(tmp_path, script.format(busbar.format(ohms))))
    net.measurement = reference.readings(net)
    assert estimate_mc_3ph(net)
    truth = reference.voltages()
    assert np.abs(by_name(net, net.res_bus_3ph_est, truth) - truth).max(axis=None) < 1e-5


def test_a_stray_nul_is_passed_over(tmp_path):
    net = from_opendss(written(tmp_path, f"{SMALL}\0\nload.mill.kw=250\0"))
    assert net.load.p_mw.tolist() == [0.25]


def test_encoding_overrides_the_guess(tmp_path):
    path = tmp_path / "master.dss"
    path.write_bytes(SMALL.replace("Mill", "młyn").encode("cp1250"))
    assert from_opendss(path, encoding="cp1250").bus.name.tolist() == ["source", "młyn"]
    with pytest.raises(InputError, match="master.dss is not in the expected encoding"):
        from_opendss(path, encoding="utf-8")
    with pytest.raises(InputError, match="encoding='rot13' is unknown"):
        from_opendss(path, encoding="rot13")
