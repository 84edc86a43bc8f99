"""Run by pvpython: print the size of each series' domain, and each field's integral."""

import json
import sys

from paraview import servermanager, simple

found = {}
for folder in sys.argv[1:]:
    integrals = servermanager.Fetch(
        simple.IntegrateVariables(Input=simple.PVDReader(FileName=f"{folder}/solution.pvd"))
    )
    found[folder] = {
        data.GetArrayName(k): data.GetArray(k).GetValue(0)
        for data in (integrals.GetPointData(), integrals.GetCellData())
        for k in range(data.GetNumberOfArrays())
    }
print("FOUND", json.dumps(found))
