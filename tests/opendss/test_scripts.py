"""What `from_opendss` makes of a script, and what it keeps a script from doing."""

import json
import os

import numpy as np
import opendssdirect
import pandapower as pp
import pytest
from circuits import CIRCUITS, SMALL, Reference, written
from hypothesis import given
from hypothesis import strategies as st

from pandapower_mcse import EstimationWarning, InputError, estimate_mc_3ph, from_opendss


def _files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_names_coordinates_and_ratings_carry_over(tmp_path):
    (tmp_path / "xy.csv").write_text("source, 1, 2\nmill, 30, 40\n")
    net = from_opendss(
        written(
            tmp_path,
            SMALL
            + """new pvsystem.roof bus1=mill.2 phases=1 kv=6.35 pmpp=50 kva=45
            new generator.wheel bus1=mill kv=11 kw=30 kvar=5 conn=delta
            new storage.shed bus1=mill kv=11 kwrated=20 kva=25 kwhrated=80
            new load.spare bus1=mill.1 phases=1 kv=6.35 kva=100 pf=0.8 enabled=no
            set loadmult=0.7
            buscoords xy.csv""",
        )
    )
    assert net.bus[["name", "vn_kv"]].values.tolist() == [["source", 11], ["mill", 11]]
    assert json.loads(net.bus.geo[1])["coordinates"] == [30, 40]
    line = net.line.loc[0, ["length_km", "r_ohm_per_km", "x_ohm_per_km"]]
    assert line.tolist() == pytest.approx([0.5, 0.3, 0.4], rel=1e-3)
    assert net.load[["p_mw", "q_mvar"]].values == pytest.approx(
        np.array([[0.4, 0.1], [0.08, 0.06]])
    )
    assert net.load.in_service.tolist() == [True, False]
    assert net.load.scaling.tolist() == [0.7, 0.7]
    described = net.sgen[["name", "p_mw", "type", "phases"]].values.tolist()
    assert described == [["roof", 0.045, "wye", "b"], ["wheel", 0.03, "delta", "abc"]]
    assert net.storage[["p_mw", "max_e_mwh"]].values.tolist() == [[0.02, 0.08]]


def test_regulators_stand_at_their_solved_taps(tmp_path):
    path = written(tmp_path, "laterals")
    net = from_opendss(path)
    solved = [rule.TapNumber() for rule in Reference(path).dss.RegControls]
    assert net.trafo.tap_pos.tolist() == solved
    assert len(set(solved)) > 1
    assert net.switch[["name", "closed"]].values.tolist() == [["sw", True], ["tie", False]]


@pytest.mark.parametrize("name", ["street", "centre taps", "three windings"])
def test_pandapowers_own_power_flow_runs_on_the_balanced_columns(tmp_path, name):
    path = written(tmp_path, name)
    net = from_opendss(path)
    pp.runpp(net, numba=False)
    truth = Reference(path).voltages().filter(regex="vm_[abc]").mean(axis=1)
    assert (net.res_bus.vm_pu.set_axis(net.bus.name) - truth).abs().median() < 0.01


def test_the_net_survives_excel(tmp_path):
    path = written(tmp_path, "four wires")
    pp.to_excel(from_opendss(path), str(tmp_path / "grid.xlsx"))
    net = pp.from_excel(str(tmp_path / "grid.xlsx"))
    reference = Reference(path)
    net.measurement = reference.readings(net)
    estimate_mc_3ph(net)
    highest = reference.voltages().vm_n_pu.max()
    assert net.res_bus_3ph_est.vm_n_pu.max() == pytest.approx(highest, rel=1e-3)


def test_a_script_writes_nothing_and_starts_nothing(tmp_path, monkeypatch):
    folder = tmp_path / "feeder"
    (folder / "out").mkdir(parents=True)
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    (folder / "body.dss").write_text(
        SMALL + "new energymeter.m line.feeder\nnew monitor.m line.feeder\n"
    )
    script = f"""compile body.dss
    set editor="touch {tmp_path}/edited" recorder=yes demandinterval=yes tracecontrol=yes
    set datapath="{folder}"
    new loadshape.s npts=2 mult=[1 2] action=dblsave
    edit energymeter.m action=save
    solve mode=daily number=2
    show voltages
    sh currents
    export voltages {folder}/voltages.csv
    save circuit dir={folder}/out
    dump
    plot circuit
    cd {folder}/out
    fileedit body.dss
    doscmd touch {tmp_path}/started
    """
    path = written(folder, script)
    before = _files(tmp_path)
    allowed = opendssdirect.Basic.AllowEditor()
    with pytest.warns(EstimationWarning, match="DOScmd is not run"):
        assert len(from_opendss(path).load) == 1
    assert _files(tmp_path) == before
    assert os.getcwd() == str(tmp_path / "here")
    assert opendssdirect.Basic.AllowEditor() == allowed


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_are_found_and_read(tmp_path, encoding):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts" / "Shape.CSV").write_text("1\n0.5\n")
    body = SMALL + "new loadshape.s npts=2 mult=(file=shape.csv) ! Müller's\n"
    (tmp_path / "Parts" / "Body.DSS").write_bytes(body.replace("\n", "\r\n").encode(encoding))
    script = (
        "/* a comment\nnew load.no */\nRedirect parts\\body.dss // here\nload.mill.kw=250\n~kvar=9"
    )
    assert from_opendss(written(tmp_path, script)).load[["p_mw", "q_mvar"]].values.tolist() == [
        [0.25, 0.009]
    ]


def test_a_frequency_that_is_set_late_counts_for_the_source(tmp_path):
    first, rest = SMALL.split("\n", 1)
    net = from_opendss(written(tmp_path, f"{first}\nSet DefaultBaseFrequency=50\n{rest}"))
    assert net.f_hz == 50
    assert net.ext_grid.vm_pu[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("", "master.dss: it has no 'New Circuit'"),
        ("\0\1\2", "master.dss is no text file"),
        (SMALL + "redirect lost.dss", "master.dss, line 4: there is no file 'lost.dss'"),
        (SMALL + "redirect master.dss", "line 4: master.dss redirects to itself"),
        (SMALL + "new line.x bus1=a bus2=b linecode=lost", "master.dss, line 4: .*lost"),
        (SMALL + "frobnicate", "line 4: the command 'frobnicate' is unknown"),
        (SMALL + "new load.x bus1=mill kw=much", "master.dss, line 4"),
        (SMALL + "new load.odd bus1=mill.1.4 phases=1", "load.odd is on the nodes 1.4"),
        (
            SMALL + "new reactor.r bus1=mill.4 bus2=mill.5 phases=1 r=1",
            "bus mill has the nodes 4, 5",
        ),
        (
            SMALL + "new line.six bus1=mill bus2=far.1.2.3.1.2.3 phases=6",
            "mill has the nodes 4, 5, 6",
        ),
        (
            SMALL + "new vsource.lone bus1=mill.1 phases=1 basekv=6.35",
            "vsource.lone: a source needs",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_broken_script_is_refused_with_its_file_and_the_cause(tmp_path, script, message):
    with pytest.raises(InputError, match=message):
        from_opendss(written(tmp_path, script))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new isource.pump bus1=mill amps=1", "isource.pump"),
        ("new generator.g bus1=mill kv=11 kw=10 model=3", "generator.g holds a voltage"),
        ("buscoords lost.csv", "coordinates are left out"),
    ],
)
@pytest.mark.filterwarnings("ignore:OpenDSS's power flow")
def test_what_is_left_out_is_named(tmp_path, line, message):
    with pytest.warns(EstimationWarning, match=message):
        from_opendss(written(tmp_path, SMALL + line))


@pytest.mark.filterwarnings("ignore")
@given(st.sampled_from(sorted(CIRCUITS)), st.randoms(use_true_random=False))
def test_a_damaged_script_gives_a_net_or_an_input_error(tmp_path_factory, name, random):
    lines = CIRCUITS[name].splitlines()
    row = random.randrange(len(lines))
    words = lines[row].split() or [""]
    place = random.randrange(len(words))
    key = words[place].partition("=")[0]
    words[place] = random.choice(["", f"{key}=0", f"{key}=-1", f"{key}=x", words[place][:-1]])
    lines[row] = " ".join(words)
    try:
        net = from_opendss(written(tmp_path_factory.mktemp("script"), "\n".join(lines)))
    except InputError as error:
        assert "master.dss" in str(error)
    else:
        assert (net.bus.vn_kv > 0).all()
