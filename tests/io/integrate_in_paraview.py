"""Run by pvpython: print the size of each series' domain, each field's integral, and u at one point."""

import json
import sys

from paraview import servermanager, simple

found = {}
for folder in sys.argv[1:]:
    source = simple.PVDReader(FileName=f"{folder}/solution.pvd")
    integrals = servermanager.Fetch(simple.IntegrateVariables(Input=source))
    probe = simple.ProbeLocation(Input=source, ProbeType="Fixed Radius Point Source")
    probe.ProbeType.Center = [0.31, 0.4, 0.23 * servermanager.Fetch(source).GetBounds()[5]]
    found[folder] = {
        data.GetArrayName(k): data.GetArray(k).GetValue(0)
        for data in (integrals.GetPointData(), integrals.GetCellData())
        for k in range(data.GetNumberOfArrays())
    }
    found[folder]["probe"] = servermanager.Fetch(probe).GetPointData().GetArray("u").GetValue(0)
print("FOUND", json.dumps(found))
