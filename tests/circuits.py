"""Small OpenDSS circuits, and OpenDSS's own power flow of them as the truth."""

import numpy as np
import opendssdirect
import pandas as pd

LETTER = {1: "a", 2: "b", 3: "c"}
COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "phase", "side"]

_MV = """
new circuit.test basekv=12.47 pu=1.02 bus1=source mvasc3=400 mvasc1=350
new linecode.three nphases=3 units=km normamps=300
~ rmatrix=[0.31 | 0.09 0.30 | 0.10 0.08 0.32] xmatrix=[0.66 | 0.30 0.69 | 0.25 0.27 0.64]
~ cmatrix=[9 | -2 10 | -1 -2 9]
new linecode.two nphases=2 units=km rmatrix=[0.8 | 0.1 0.8] xmatrix=[0.85 | 0.3 0.83]
new linecode.one nphases=1 units=km rmatrix=[0.9] xmatrix=[0.8] normamps=100
new line.trunk bus1=source bus2=fork linecode=three length=3
new load.fork bus1=fork kv=12.47 kw=600 kvar=200
"""
_FOUR_WIRES = """
set defaultbasefrequency=50
new circuit.street basekv=11 bus1=source mvasc3=150 mvasc1=120
new transformer.t buses=[source lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
new reactor.station phases=1 bus1=lv.4 bus2=lv.0 r=2 x=0
new linecode.main nphases=4 units=km normamps=200
~ rmatrix=[0.37 | 0.05 0.37 | 0.05 0.05 0.37 | 0.05 0.05 0.05 0.5]
~ xmatrix=[0.75 | 0.68 0.75 | 0.66 0.68 0.75 | 0.68 0.66 0.68 0.76]
new linecode.drop nphases=2 units=km rmatrix=[1.2 | 0.05 1.2] xmatrix=[0.8 | 0.72 0.8]
"""


def _street(poles):
    """Two houses at each pole, each on a service line of one phase and the neutral."""
    lines = []
    for i in range(poles):
        before = f"pole{i - 1}" if i else "lv"
        lines += [
            f"new line.main{i} bus1={before}.1.2.3.4 bus2=pole{i}.1.2.3.4 linecode=main length=0.06"
        ]
        for k in 2 * i, 2 * i + 1:
            nodes = f"{k % 3 + 1}.4"
            lines += [
                f"new line.drop{k} bus1=pole{i}.{nodes} bus2=house{k}.{nodes} linecode=drop"
                " length=0.02",
                f"new load.house{k} bus1=house{k}.{nodes} phases=1 kv=0.23 kw=3 pf=0.95",
                f"new reactor.rod{k} phases=1 bus1=house{k}.4 bus2=house{k}.0 r=20 x=0",
            ]
    return _FOUR_WIRES + "\n".join(lines) + "\n"


_REGULATORS = "".join(
    f"""
new transformer.reg{x} phases=1 buses=[fork.{node} up.{node}] kvs=[7.2 7.2] kvas=[2000 2000]
~ xhl=0.01 %loadloss=0.01
new regcontrol.reg{x} transformer=reg{x} winding=2 vreg={volts} band=1 ptratio=60"""
    for x, node, volts in (("a", 1, 125), ("b", 2, 122), ("c", 3, 124))
)

SMALL = """new circuit.small basekv=11 bus1=source
new line.feeder bus1=source bus2=Mill r1=3e-4 x1=4e-4 r0=9e-4 x0=1e-3 c1=0 c0=0 length=500 units=m
new load.Mill bus1=Mill kv=11 kw=400 kvar=100
"""
CIRCUITS = {
    "laterals": _MV
    + _REGULATORS
    + """
new line.on bus1=up bus2=far linecode=three length=2
new line.pair bus1=far.3.1 bus2=pair.3.1 linecode=two length=1500 units=m
new line.single bus1=pair.3 bus2=single.3 linecode=one length=0.6 units=mi
new line.sw bus1=far bus2=works switch=yes
new line.tie bus1=works bus2=fork linecode=three length=2
open line.tie 2
new load.works bus1=works kv=12.47 conn=delta kw=500 kvar=250
new load.pair bus1=pair.3.1 phases=1 conn=delta kv=12.47 kw=200 kvar=90
new load.both bus1=pair.1.3 phases=2 kv=12.47 kw=100 kvar=20
new load.single bus1=single.3 phases=1 kv=7.2 kw=250 kvar=80
new load.far bus1=far.2 phases=1 kv=7.2 kw=300 kvar=100
new capacitor.bank bus1=far kv=12.47 kvar=300
new capacitor.one bus1=single.3 phases=1 kv=7.2 kvar=50
new capacitor.out bus1=fork kv=12.47 kvar=600 states=[0]
set voltagebases=[12.47]
""",
    "four wires": _street(6)
    + """
new load.shop bus1=pole2.1.2.3.4 kv=0.4 kw=12 pf=0.9
new load.welder bus1=pole4.1.2 phases=1 conn=delta kv=0.4 kw=5 pf=0.8
set voltagebases=[11 0.4]
""",
    "street": _street(9) + "set voltagebases=[11 0.4]\n",
    "to earth beside a neutral": _street(2)
    + """
new load.fence bus1=pole1.2 phases=1 kv=0.23 kw=1 pf=0.9
new load.first bus1=pole0.1 phases=1 kv=0.23 kw=0.5 pf=0.9
new capacitor.star bus1=pole1 bus2=pole1.4.4.4 kv=0.4 kvar=10
set voltagebases=[11 0.4]
""",
    "centre taps": _MV
    + """
new line.spur bus1=fork.2 bus2=spur.2 linecode=one length=1
new transformer.pole phases=1 windings=3 buses=[spur.2 x.1.0 x.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %imag=0.5 %noloadloss=0.2
new line.triplex bus1=x.1.2 bus2=home.1.2 linecode=two length=0.03
new load.lamp bus1=home.1 phases=1 kv=0.12 kw=3 pf=0.95
new load.kettle bus1=home.2 phases=1 kv=0.12 kw=1 pf=1
new load.stove bus1=home.1.2 phases=1 kv=0.24 kw=6 pf=0.98
new transformer.light phases=1 windings=3 buses=[fork.1 y.1.0 y.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
new transformer.power phases=1 buses=[fork.2 y.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
new load.motor bus1=y conn=delta kv=0.24 kw=20 pf=0.85
new load.office bus1=y.1 phases=1 kv=0.12 kw=5 pf=0.95
set voltagebases=[12.47 0.208]
""",
    "delta": """
new circuit.delta basekv=66 bus1=source mvasc3=2000 mvasc1=2000
new transformer.sub buses=[source head] conns=[delta delta] kvs=[66 4.8] kvas=[2500 2500] xhl=7
new transformer.rega phases=1 buses=[head.1.2 up.1.2] conns=[delta delta] kvs=[4.8 4.8]
~ kvas=[2000 2000] xhl=1 taps=[1 1.04375]
new transformer.regc like=rega buses=[head.3.2 up.3.2] taps=[1 1.025]
new line.jumper phases=1 bus1=head.2 bus2=up.2 r0=1e-3 r1=1e-3 x0=0 x1=0 c0=0 c1=0
new linecode.cable nphases=3 units=km rmatrix=[0.3 | 0.1 0.28 | 0.08 0.1 0.3]
~ xmatrix=[0.2 | -0.02 0.17 | -0.04 -0.02 0.2] cmatrix=[200 | 0 200 | 0 0 200]
new line.one bus1=up bus2=one linecode=cable length=0.8
new line.two bus1=one bus2=two linecode=cable length=0.6
new transformer.low buses=[two low] conns=[delta delta] kvs=[4.8 0.48] kvas=[500 500] xhl=2
new load.ab bus1=one.1.2 phases=1 conn=delta kv=4.8 kw=400 kvar=200
new load.bc bus1=two.2.3 phases=1 conn=delta kv=4.8 kw=150 kvar=70
new load.ca bus1=two.3.1 phases=1 conn=delta kv=4.8 kw=600 kvar=250
new load.low bus1=low conn=delta kv=0.48 kw=200 kvar=100
new load.lowab bus1=low.1.2 phases=1 conn=delta kv=0.48 kw=80 kvar=30
new capacitor.ring bus1=two conn=delta kv=4.8 kvar=150
set voltagebases=[66 4.8 0.48]
""",
    "three windings": _MV
    + """
new transformer.t windings=3 buses=[fork mid low] conns=[delta wye delta] kvs=[12.47 4.16 0.48]
~ kvas=[2000 1500 500] xhl=7 xht=9 xlt=3 %rs=[0.4 0.5 0.6] %imag=0.4 taps=[0.975 1 1]
new load.mid bus1=mid.1 phases=1 kv=2.4 kw=300 kvar=100
new load.low bus1=low conn=delta kv=0.48 kw=200 kvar=80
new transformer.yd buses=[fork.1.2.3.4 yd] conns=[wye delta] kvs=[12.47 0.48] kvas=[300 300]
new load.yd bus1=yd.1.2 phases=1 conn=delta kv=0.48 kw=60 kvar=20
set voltagebases=[12.47 4.16 0.48]
""",
    "odd branches": _MV
    + """
new reactor.series bus1=fork bus2=choke r=0.1 x=1.5
new line.crossed bus1=choke.1.2.3 bus2=turned.2.3.1 linecode=three length=1
new capacitor.series bus1=turned bus2=after kv=1 kvar=2000
new line.loop bus1=after.2.3.1 bus2=fork.1.2.3 linecode=three length=4
new line.spur bus1=after.2 bus2=spur.2 linecode=one length=1
new line.wide bus1=spur bus2=end r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0.1 c0=0.1 length=1
new line.unbuilt bus1=end.2 bus2=nowhere.2 linecode=one enabled=no
new autotrans.auto phases=3 windings=2 buses=[fork auto] conns=[s w] kvs=[12.47 7.2]
~ kvas=[1000 1000] xhx=3
new load.auto bus1=auto.3 phases=1 kv=4.16 kw=100 kvar=30
new load.after bus1=after.1 phases=1 kv=7.2 kw=400 kvar=100
new load.end bus1=end.2 phases=1 kv=7.2 kw=200 kvar=50
set voltagebases=[12.47 7.2]
""",
    "earthed source": """
new circuit.lv basekv=0.4 bus1=lv mvasc3=8 mvasc1=7
new reactor.station phases=1 bus1=lv.4 bus2=lv.0 r=0.2 x=0
new linecode.main nphases=4 units=km
~ rmatrix=[0.37 | 0.05 0.37 | 0.05 0.05 0.37 | 0.05 0.05 0.05 0.5]
~ xmatrix=[0.75 | 0.68 0.75 | 0.66 0.68 0.75 | 0.68 0.66 0.68 0.76]
new line.main bus1=lv.1.2.3.4 bus2=end.1.2.3.4 linecode=main length=0.2
new load.end bus1=end.2.4 phases=1 kv=0.23 kw=6 pf=0.95
set voltagebases=[0.4]
""",
}


def written(folder, script, name="master.dss"):
    """The path of a file with this script, or with the circuit of this name."""
    path = folder / name
    path.write_text(CIRCUITS[script] + "calcv\nsolve\n" if script in CIRCUITS else script)
    return path


class Reference:
    """A circuit in OpenDSS, with its taps held and its loads at constant power."""

    def __init__(self, path):
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = opendssdirect.NewContext()
        self.run(
            "set defaultbasefrequency=60",
            f'redirect "{path}"',
            "set maxiterations=500 controlmode=off tolerance=1e-10",
            "batchedit load..* model=1 vminpu=0.3 vmaxpu=2 vlowpu=0.2",
        )
        self.rated = {load.Name(): complex(load.kW(), load.kvar()) for load in self.dss.Loads}
        self.solve()

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command(command)

    def solve(self, factors=1.0):
        """With each load at its rating times its factor."""
        self.kva = dict(zip(self.rated, np.array(list(self.rated.values())) * factors))
        for name, kva in self.kva.items():
            self.run(f"edit load.{name} kw={kva.real} kvar={kva.imag}")
        self.dss.Solution.Solve()
        assert self.dss.Solution.Converged()
        return self

    def voltages(self):
        """As `res_bus_3ph_est`, by name. Phases are to the neutral, and dead ones are absent."""
        rows = {}
        for name in self.dss.Circuit.AllBusNames():
            self.dss.Circuit.SetActiveBus(name)
            bus = self.dss.Bus
            volts = np.array(bus.Voltages()).view(complex) / (1e3 * bus.kVBase())
            volts = dict(zip(bus.Nodes(), volts))
            across = {x: abs(volts[n] - volts.get(4, 0)) for n, x in LETTER.items() if n in volts}
            rows[name] = {f"vm_{x}_pu": value for x, value in across.items() if value > 0.3}
            if 4 in volts:
                rows[name]["vm_n_pu"] = abs(volts[4])
        return pd.DataFrame(rows).T

    def kiloamperes(self, label):
        """By letter, into the element's first terminal."""
        self.dss.Circuit.SetActiveElement(label)
        element = self.dss.CktElement
        amperes = np.abs(np.array(element.Currents()).view(complex))[: element.NumConductors()]
        return {LETTER.get(node, "n"): i / 1e3 for node, i in zip(element.NodeOrder(), amperes)}

    def readings(self, net, loads=None, voltages=False, rng=None):
        """The source by phase, and these loads' whole powers. Exact, unless there is an `rng`."""
        rows = []
        truth = self.voltages()
        bus_index = dict(zip(net.bus.name, net.bus.index))

        def read(kind, table, index, value, share, phase=None):
            std_dev = max(share * abs(value), 1e-6) * (1 if rng else 1e-3)
            error = std_dev * rng.standard_normal() if rng else 0
            rows.append((kind, table, index, value + error, std_dev, phase, None))

        self.dss.Circuit.SetActiveElement("vsource.source")
        source = self.dss.CktElement.BusNames()[0]
        supplied = -np.array(self.dss.CktElement.Powers()).view(complex)[:3] / 1e3
        for x, mva in zip("abc", supplied):
            read("v", "bus", bus_index[source], truth.at[source, f"vm_{x}_pu"], 0.001, x)
            read("p", "ext_grid", 0, mva.real, 0.01, x)
            read("q", "ext_grid", 0, mva.imag, 0.01, x)
        for index, load in net.load.iterrows():
            if loads is None or load["name"] in loads:
                read("p", "load", index, self.kva[load["name"]].real / 1e3, 0.02)
                read("q", "load", index, self.kva[load["name"]].imag / 1e3, 0.02)
                if voltages:
                    x = load.phases[0]
                    value = truth.at[net.bus.name[load.bus], f"vm_{x}_pu"]
                    read("v", "bus", load.bus, value, 0.002, x)
        return pd.DataFrame(rows, columns=COLUMNS)

    def day(self, net, steps=24, seed=0, spread=0.5, **options):
        """Noisy readings of so many quarter-hours, and the voltages at each."""
        rng = np.random.default_rng(seed)
        tables = []
        truths = []
        for time in pd.date_range("2026-03-02", periods=steps, freq="15min"):
            self.solve(rng.lognormal(-0.3, spread, len(self.rated)))
            tables.append(self.readings(net, rng=rng, **options).assign(time=time))
            truths.append(self.voltages())
        return pd.concat(tables, ignore_index=True), truths


def by_name(net, table, like):
    """A table of buses, with the rows and columns of the truth."""
    return table.set_axis(net.bus.name).reindex_like(like)
