"""pandapower's WLS refuses the 141-bus feeder with a third of its data; estimate_mc solves it."""

import logging
import warnings

import pandapower as pp
from pandapower.estimation import estimate

from pandapower_mcse import estimate_mc, networks, simulation

logging.getLogger("pandapower").setLevel(logging.CRITICAL)
warnings.filterwarnings("ignore", module=r"pandapower\.")

true = networks.case141()
pp.runpp(true, numba=False)
readings = simulation.readings_by_fad(true, fad=0.32, noise=0.01, seed=0)
net = simulation.operator_view(true, readings)  # no results in it, and loads of unknown size
print(f"{len(net.bus)} buses, {len(net.measurement)} readings with 1 % noise")

try:
    print("WLS:", estimate(net))
except UserWarning as refusal:
    print("WLS refuses:", refusal)

first = estimate_mc(net)
result = estimate_mc(net)
error = 100 * (net.res_bus_est.vm_pu / true.res_bus.vm_pu - 1).abs().mean()
print(f"estimate_mc: {result.status}, mean voltage error {error:.2f} %")
print(f"time: {1e3 * result.timings['total']:.1f} ms", end=" ")
print(f"(the first call, which compiles or loads machine code: {first.timings['total']:.1f} s)")

bus = net.res_bus_est.vm_pu.idxmin()
value, margin = net.res_bus_est.vm_pu[bus], 1.96 * result.bus_std.vm_pu[bus]
print(f"lowest voltage: {value:.4f} +- {margin:.4f} p.u. at bus {bus}", end=" ")
print(f"(true: {true.res_bus.vm_pu[bus]:.4f})")
