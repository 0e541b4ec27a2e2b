"""No script makes the engine load a library or write a file, however it spells that."""

import contextlib
from pathlib import Path

import opendssdirect
import pytest
from circuits import SMALL, written
from hypothesis import given
from hypothesis import strategies as st

from pandapower_mcse import EstimationWarning, InputError, from_opendss
from pandapower_mcse.opendss.engine import private_engine
from pandapower_mcse.opendss.script import run_script
from pandapower_mcse.opendss.syntax import full_name, statements, unquoted
from pandapower_mcse.opendss.vetting import judged_properties

GENERATOR = "new generator.g bus1=mill kv=11 kw=10"
DANGEROUS = {"usermodel", "shaftmodel", "dynadll", "debugtrace", "phasevoltagereport", "action"}


def test_every_class_property_and_option_of_the_engine_is_judged():
    """If this fails, judge the new names in vetting.py, and then add them to properties.txt."""
    with private_engine() as engine:
        engine.Text.Command("new circuit.c")
        executive = engine.Executive
        names = {"set": [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]}
        for kind in engine.Basic.Classes():
            with contextlib.suppress(engine.DSSException):  # a control misses its element
                engine.Text.Command(f"new {kind}.x")
            engine.Text.Command(f"select {kind}.x")
            names[kind.lower()] = [name.lower() for name in engine.Element.AllPropertyNames()]
    assert names == judged_properties()


def test_no_name_that_is_passed_on_abbreviates_a_dangerous_one_of_another_class():
    classes = [names for kind, names in judged_properties().items() if kind != "set"]
    harmless = set().union(*classes) - DANGEROUS
    assert {full_name(name, names) for name in harmless for names in classes}.isdisjoint(DANGEROUS)


@given(st.text("ab1 \t,=!/\"'()[]{}", max_size=16))
def test_a_line_is_split_as_the_engine_splits_it(line):
    line = f"new {line}".strip()
    parser = opendssdirect.Parser
    parser.CmdString(line)
    theirs = []
    while (pair := (parser.NextParam(), parser.StrValue()))[1]:
        theirs.append(tuple(map(str.strip, pair)))
    ours = [tuple(map(unquoted, pair)) for _, pairs in statements(line) for pair in pairs]
    assert [pair for pair in ours if pair[1]] == [pair for pair in theirs if pair[1]]


@pytest.mark.parametrize(
    ("lines", "element"),
    [
        (f"{GENERATOR} model=6 UserModel=absent.so userdata=(rs=1)", "generator.g"),
        (f"{GENERATOR} u=absent.so", "generator.g"),
        (f'{GENERATOR} "shaftm" = absent.so', "generator.g"),
        (f"{GENERATOR} d=1 absent.so", "generator.g"),  # by its position
        (f"{GENERATOR}\n~ userm=absent.so", "generator.g"),
        (f"{GENERATOR}\nuserm=absent.so", "generator.g"),
        (f"{GENERATOR}\nedit load.mill kw=400\ngenerator.g.usermodel=absent.so", "generator.g"),
        (f"{GENERATOR}\nvar @g=generator.g\nedit @g h=1 1 absent.so", "generator.g"),
        (f"{GENERATOR}\nselect load.mill\nset object=generator.g\nm u=absent.so", "generator.g"),
        (f"{GENERATOR}\nbatchedit generator..* usermodel=absent.so", r"generator\.\.\*"),
        ("new pvsystem.p bus1=mill kv=11 model=3 usermodel=absent.so", "pvsystem.p"),
        ("new storage.s bus1=mill kv=11 dyna=absent.so", "storage.s"),
        ("new storage.s bus1=mill kv=11 model=3 usermodel=absent.so", "storage.s"),
        (
            "new capacitor.c bus1=mill kv=11 kvar=50\n"
            "new capcontrol.c element=line.feeder capacitor=c usermodel=absent.so",
            "capcontrol.c",
        ),
    ],
)
def test_a_user_model_is_named_and_not_loaded(tmp_path, lines, element):
    with (
        private_engine() as engine,
        pytest.raises(engine.DSSException, match="Not Loaded|Load Library Failed"),
    ):
        engine.Text.Commands(SMALL + lines)
    with pytest.warns(EstimationWarning, match=f"without their user models.*: {element}$"):
        net = from_opendss(written(tmp_path, f"{SMALL}{lines}\nsolve"))
    assert net.load.p_mw.tolist() == [0.4]
    assert net.sgen.p_mw[net.sgen.name == "g"].tolist() == [0.01] * ("generator" in element)


def test_a_value_cannot_close_its_quotes(tmp_path):
    """The engine puts the value of such a line into quotes, and parses it again."""
    lines = f"""{SMALL}{GENERATOR}\ngenerator.g.bus1='mill" usermodel=absent.so class="1'"""
    with private_engine() as engine:
        run_script(engine, written(tmp_path, lines), None)
        engine.Text.Command("? generator.g.usermodel")
        assert engine.Text.Result() == ""


def test_a_data_file_may_lie_in_a_folder_with_brackets(tmp_path):
    folder = tmp_path / "feeder (1)"
    folder.mkdir()
    (folder / "shape.csv").write_text("1\n0.5\n")
    shapes = "new loadshape.a npts=2 mult=(file=shape.csv)\nnew loadshape.b npts=2 csv=SHAPE.csv"
    assert len(from_opendss(written(folder, SMALL + shapes)).load) == 1


@pytest.mark.parametrize(
    "lines",
    [
        "new loadshape.s npts=2 mult=[1 2] a=dblsave",
        "var @a=sngsave\nnew tshape.s npts=2 temp=[1 2] action=@a",
        "new priceshape.s npts=2 price=[1 2] minterval=1 d",
        "new energymeter.m line.feeder 1 zonedump",
        "new energymeter.m line.feeder\nenergymeter.m.act=(save)",
        f"{GENERATOR} dutystart=0 yes",
        "new indmach012.m bus1=mill kv=11 de=yes",
        "solve\nsolve mode=harmonics",
    ],
)
def test_nothing_is_written_even_into_the_engines_own_folder(tmp_path, lines):
    with private_engine() as engine:
        engine.Text.Commands(SMALL + lines)
        assert list(Path(engine.Basic.DataPath()).iterdir())
    with private_engine() as engine:
        run_script(engine, written(tmp_path, SMALL + lines), None)
        assert not list(Path(engine.Basic.DataPath()).iterdir())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reduce", "Reduce is not run"),
        ("edit energymeter.m action=reduce", "Reduce is not run"),
        ("solve mode=autoadd", "AutoAdd is not run"),
    ],
)
def test_commands_that_the_engine_builds_from_names_are_not_run(tmp_path, line, message):
    script = (
        f"{SMALL}new line.stub bus1=mill bus2=end\nnew energymeter.m line.feeder\nsolve\n{line}"
    )
    with pytest.warns(EstimationWarning, match=message):
        net = from_opendss(written(tmp_path, script))
    assert (len(net.bus), len(net.sgen)) == (3, 0)


def test_a_generator_may_have_dynamic_equations(tmp_path):
    lines = f"""new dynamicexp.e nvariables=2 varnames=[Speed Mass] expression=[Speed dt = 1 Mass /]
    {GENERATOR} dynamiceq=e
    ~ Speed=0 Mass=(3.5 2 *) kw=20 dynout=[Speed]"""
    assert from_opendss(written(tmp_path, SMALL + lines)).sgen.p_mw.tolist() == [0.02]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{GENERATOR} plugin=absent.so", "line 4: generator.g has no property for 'plugin'"),
        ("new windmill.w bus1=mill", "line 4: the class 'windmill' is unknown"),
        ("set plugin=absent.so", "line 4: the option 'plugin' is unknown"),
    ],
)
def test_what_is_not_judged_is_refused(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        from_opendss(written(tmp_path, SMALL + line))
