"""Show a femctrl run in ParaView: a line's profiles beside their space-time surfaces, or a field beside its mesh.

    paraview --script=view.py            from the run folder; press Play
    pvbatch view.py [FOLDER] [OUT.png]   a picture, without a window

It needs ParaView's own Python, and nothing of femctrl.
"""

import json
import sys
from pathlib import Path
from typing import Any

from paraview import servermanager, simple
from vtkmodules.numpy_interface import dataset_adapter

Proxy = Any  # ParaView makes the classes of its sources, views and layouts at run time
Summary = dict[str, Any]
PANE = 700, 640  # in pixels, of each view in a picture


def run_folder() -> Path:
    script = Path(globals().get("__file__", "view.py"))
    for folder in (*map(Path, sys.argv[1:2]), script.parent, Path.cwd()):
        if (folder / "solution.pvd").exists():
            return folder
    raise SystemExit("no solution.pvd here: run this in a femctrl run folder, or name one")


def shown_range(summary: Summary, surface: Proxy, name: str) -> tuple[float, float]:
    """A field's range, without the last instants of a blow-up, which would flatten all before them."""
    data = dataset_adapter.WrapDataObject(servermanager.Fetch(surface))
    t = data.Points[:, 1]
    u = data.PointData[name]
    if summary["growth"] == "finite_time":
        u = u[t <= 0.99 * t.max()]
    u = u[u == u]  # a controller's field is NaN until that controller takes over
    return float(u.min()), float(u.max())


def drawn(
    source: Proxy, position: str, scales: list[float], titles: list[str], colour: tuple[str, float, float] | None
) -> Proxy:
    """A view in which the data, moved to ``position``, fill a box of about unit size."""
    view = simple.CreateRenderView(OrientationAxesVisibility=0, Background=[1, 1, 1], UseColorPaletteForBackground=0)
    # Scale the points and not the actor: an actor's scale would spoil the lighting.
    moved = simple.Calculator(Input=source, Function=position, CoordinateResults=1)
    display = simple.Show(moved, view)
    display.NonlinearSubdivisionLevel = 3
    display.LineWidth = 3
    if colour is None:
        display.ColorArrayName = ["POINTS", ""]
        display.DiffuseColor = [0, 0.45, 0.7]
    else:
        simple.ColorBy(display, ("POINTS", colour[0]))
        colours = simple.GetColorTransferFunction(colour[0])
        colours.AutomaticRescaleRangeMode = "Never"
        colours.RescaleTransferFunction(*colour[1:])
    grid = view.AxesGrid
    grid.AxesToLabel = 7  # the near side of each axis only
    grid.Visibility = 1
    grid.DataScale = scales
    grid.GridColor = [0.5, 0.5, 0.5]
    for axis, title in zip("XYZ", titles, strict=True):
        setattr(grid, f"{axis}Title", title)
        for part in ("Title", "Label"):
            setattr(grid, f"{axis}{part}Color", [0, 0, 0])
            setattr(grid, f"{axis}{part}FontSize", 16)
    return view


def views(name: str, profile: Proxy, surface: Proxy, low: float, high: float) -> tuple[Proxy, Proxy, list[float]]:
    """One field's two views, and the middle of what they show."""
    left, right, _, duration = surface.GetDataInformation().GetBounds()[:4]
    height = f'min(max("{name}",{low:.17e}),{high:.17e})'
    sx = 1 / (right - left)
    st = 1 / (duration or 1)
    su = 0.6 / ((high - low) or 1)
    limit = max(-low, high) or 1
    # Tessellating first lets the curves bend between their nodes.
    curve = simple.Tessellate(Input=profile, OutputDimension=1, MaximumNumberofSubdivisions=4)
    curve.FieldError = [(1e-4 * limit) ** 2] * len(profile.PointData.keys())
    flat = drawn(curve, f"{sx:.17e}*coordsX*iHat+{su:.17e}*{height}*jHat", [sx, su, 1], ["x", name, ""], None)
    flat.AxesGrid.UseCustomBounds = 1
    flat.AxesGrid.CustomBounds = [sx * left, sx * right, su * low, su * high, 0, 0]
    position = f"{sx:.17e}*coordsX*iHat+{st:.17e}*coordsY*jHat+{su:.17e}*{height}*kHat"
    titles = ["\nx", "\n\nt", name + 14 * " "]  # padded, to clear the tick labels
    colours = (low, high) if 0 < low < high or low < high < 0 else (-limit, limit)
    deep = drawn(surface, position, [sx, st, su], titles, (name, *colours))
    show_clock(profile, flat)
    return flat, deep, [sx * (left + right) / 2, su * (low + high) / 2]


def aim(flat: Proxy, deep: Proxy, middle: list[float]) -> None:
    simple.Render(flat)
    simple.Render(deep)
    width, height = PANE if len(sys.argv) > 2 else flat.ViewSize
    zoom = max(1.15 * height / max(width, 1), 1)  # cameras fit the height, so a narrow pane needs more room
    flat.CameraParallelProjection = 1
    flat.CameraParallelScale = 0.6 * zoom
    flat.CameraFocalPoint = [*middle, 0]
    flat.CameraPosition = [*middle, 3]
    flat.CameraViewUp = [0, 1, 0]
    deep.CameraFocalPoint = [middle[0], 0.5, middle[1] - 0.05]
    deep.CameraViewUp = [0, 0, 1]
    deep.CameraPosition = [middle[0] - 1.9 * zoom, 0.5 - 2.6 * zoom, middle[1] + 1.7 * zoom]


def show_line(folder: Path, summary: Summary, profile: Proxy, layout: Proxy) -> int:
    """Show each field's moving profile beside its space-time surface, and return the count of rows."""
    surface = simple.XMLUnstructuredGridReader(FileName=[str(folder / "spacetime.vtu")])
    surface.UpdatePipeline()
    names = [name for name in summary.get("fields", ["u"]) if name in list(surface.PointData.keys())]
    rows = [views(name, profile, surface, *shown_range(summary, surface, name)) for name in names]
    cell = 0
    for k, (flat, deep, _) in enumerate(rows):  # the halves of cell i are 2i + 1 and 2i + 2
        own = cell
        if k < len(rows) - 1:
            layout.SplitVertical(cell, 1 / (len(rows) - k))
            own = 2 * cell + 1
            cell = 2 * cell + 2
        side_by_side(layout, own, flat, deep)
    for row in rows:
        aim(*row)
    return len(rows)


def coloured(source: Proxy, array: tuple[str, str], subdivisions: int) -> tuple[Proxy, Proxy]:
    """A view of the source, coloured by this array, and its display."""
    view = simple.CreateRenderView(
        Background=[1, 1, 1], UseColorPaletteForBackground=0, OrientationAxesLabelColor=[0] * 3
    )
    display = simple.Show(source, view)
    display.NonlinearSubdivisionLevel = subdivisions
    display.Ambient = 0.7
    display.Diffuse = 0.3
    simple.ColorBy(display, array)
    colours = simple.GetColorTransferFunction(array[1])
    colours.AutomaticRescaleRangeMode = "Clamp and update every timestep"
    display.SetScalarBarVisibility(view, True)
    bar = simple.GetScalarBar(colours, view)
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    bar.AutomaticLabelFormat = 0
    bar.LabelFormat = bar.RangeLabelFormat = "%.5g"  # the default shows both 349 and 354 as 3.5e+02
    bar.ScalarBarLength = 0.7
    bar.Orientation = "Horizontal"
    bar.WindowLocation = "Lower Center"
    return view, display


def aim_at_mesh(view: Proxy, bounds: list[float], is_solid: bool) -> None:
    middle = [(low + high) / 2 for low, high in zip(bounds[::2], bounds[1::2], strict=True)]
    offset = [-0.6, 0.5, 1] if is_solid else [0, 0, 1]
    simple.Render(view)
    view.CameraFocalPoint = middle
    view.CameraViewUp = [0, 1, 0]
    view.CameraPosition = [x + step for x, step in zip(middle, offset, strict=True)]
    simple.ResetCamera(view)


def warped(source: Proxy, name: str, bounds: list[float]) -> Proxy:
    """The solid moved by its displacement, magnified so that the largest is a tenth of its length."""
    largest = 0.0
    for t in list(source.TimestepValues):
        source.UpdatePipeline(t)
        largest = max(largest, source.PointData[name].GetRange(-1)[1])
    length = max(high - low for low, high in zip(bounds[::2], bounds[1::2], strict=True))
    return simple.WarpByVector(Input=source, Vectors=["POINTS", name], ScaleFactor=0.1 * length / (largest or 1))


def show_mesh(name: str, source: Proxy, layout: Proxy) -> int:
    """Show a field beside the mesh and its element sizes, and return the count of rows. A solid is cut open."""
    bounds = list(source.GetDataInformation().GetBounds())
    is_solid = bounds[5] > bounds[4]
    if f"{name}_t" in list(source.PointData.keys()) and source.PointData[name].GetNumberOfComponents() > 1:
        source = warped(source, name, bounds)
    field = cells = source
    if is_solid:
        field = simple.Clip(Input=source)
        cells = simple.Clip(Input=source, Crinkleclip=1)
        for half in (field, cells):
            half.ClipType.Normal = [0, 0, 1]
            half.ClipType.Origin = [0, 0, 0.499 * bounds[4] + 0.501 * bounds[5]]
    left, of_field = coloured(field, ("POINTS", name), 3)
    right, of_cells = coloured(cells, ("CELLS", "size"), 1)
    of_cells.Representation = "Surface With Edges"
    show_clock(source, left)
    side_by_side(layout, 0, left, right)
    if len(sys.argv) > 2:
        layout.SetSize(2 * PANE[0], PANE[1])
    for view, display in ((left, of_field), (right, of_cells)):
        aim_at_mesh(view, bounds, is_solid)
        display.RescaleTransferFunctionToDataRange(False, True)
    return 1


def show_clock(source: Proxy, view: Proxy) -> None:
    simple.Show(simple.AnnotateTimeFilter(Input=source, Format="t = {time:.4g}"), view).Color = [0, 0, 0]


def side_by_side(layout: Proxy, cell: int, left: Proxy, right: Proxy) -> None:
    layout.SplitHorizontal(cell, 0.5)
    layout.AssignView(2 * cell + 1, left)
    layout.AssignView(2 * cell + 2, right)


def main() -> None:
    folder = run_folder()
    summary = json.loads((folder / "summary.json").read_text())
    source = simple.PVDReader(FileName=str(folder / "solution.pvd"))
    source.UpdatePipeline()
    layout = simple.CreateLayout("femctrl")
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    is_picture = len(sys.argv) > 2
    if is_picture and summary["t_final"]:
        times = list(source.TimestepValues)
        scene.AnimationTime = times[len(times) // 4]
    if (folder / "spacetime.vtu").exists():
        rows = show_line(folder, summary, source, layout)
    else:
        rows = show_mesh(summary.get("fields", ["u"])[0], source, layout)
    if is_picture:
        layout.SetSize(2 * PANE[0], rows * PANE[1])
        simple.SaveScreenshot(sys.argv[2], layout)
    simple.RenderAllViews()


if __name__ in ("__main__", "__vtkconsole__"):
    main()
