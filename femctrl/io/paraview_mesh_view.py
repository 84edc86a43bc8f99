"""Show a femctrl run on a mesh in ParaView: u, beside the mesh and its element sizes. A solid is cut open.

    paraview --script=view.py            from the run folder; press Play
    pvbatch view.py [FOLDER] [OUT.png]   a picture, without a window

It needs ParaView's own Python, and nothing of femctrl.
"""

import sys
from pathlib import Path
from typing import Any

from paraview import simple

PANE = 700, 640  # in pixels, of each view in a picture


def run_folder() -> Path:
    script = Path(globals().get("__file__", "view.py"))
    for folder in (*map(Path, sys.argv[1:2]), script.parent, Path.cwd()):
        if (folder / "solution.pvd").exists():
            return folder
    raise SystemExit("no solution.pvd here: run this in a femctrl run folder, or name one")


def drawn(source: Any, array: tuple[str, str], subdivisions: int) -> tuple[Any, Any]:
    """A view of the source, coloured by this array, and its display."""
    view = simple.CreateRenderView(
        Background=[1, 1, 1], UseColorPaletteForBackground=0, OrientationAxesLabelColor=[0] * 3
    )
    display = simple.Show(source, view)
    display.NonlinearSubdivisionLevel, display.Ambient, display.Diffuse = subdivisions, 0.7, 0.3
    simple.ColorBy(display, array)
    colours = simple.GetColorTransferFunction(array[1])
    colours.AutomaticRescaleRangeMode = "Clamp and update every timestep"
    display.SetScalarBarVisibility(view, True)
    bar = simple.GetScalarBar(colours, view)
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    bar.Orientation, bar.WindowLocation = "Horizontal", "Lower Center"
    return view, display


def aim(view: Any, bounds: list[float], is_solid: bool) -> None:
    middle = [(low + high) / 2 for low, high in zip(bounds[::2], bounds[1::2], strict=True)]
    offset = [-0.6, 0.5, 1] if is_solid else [0, 0, 1]
    simple.Render(view)
    view.CameraFocalPoint, view.CameraViewUp = middle, [0, 1, 0]
    view.CameraPosition = [x + step for x, step in zip(middle, offset, strict=True)]
    simple.ResetCamera(view)


def main() -> None:
    source = simple.PVDReader(FileName=str(run_folder() / "solution.pvd"))
    source.UpdatePipeline()
    bounds, times = list(source.GetDataInformation().GetBounds()), list(source.TimestepValues) or [0.0]
    is_solid, field, cells = bounds[5] > bounds[4], source, source
    if is_solid:
        field, cells = simple.Clip(Input=source), simple.Clip(Input=source, Crinkleclip=1)
        for half in (field, cells):
            half.ClipType.Normal, half.ClipType.Origin = [0, 0, 1], [0, 0, 0.499 * bounds[4] + 0.501 * bounds[5]]
    left, of_field = drawn(field, ("POINTS", "u"), 3)
    right, of_cells = drawn(cells, ("CELLS", "size"), 1)
    of_cells.Representation = "Surface With Edges"
    simple.Show(simple.AnnotateTimeFilter(Input=source, Format="t = {time:.4g}"), left).Color = [0, 0, 0]
    layout = simple.CreateLayout("femctrl")
    layout.SplitHorizontal(0, 0.5)
    layout.AssignView(1, left)
    layout.AssignView(2, right)
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    if len(sys.argv) > 2:
        scene.AnimationTime = times[len(times) // 4]
        layout.SetSize(2 * PANE[0], PANE[1])
    for view, display in ((left, of_field), (right, of_cells)):
        aim(view, bounds, is_solid)
        display.RescaleTransferFunctionToDataRange(False, True)
    if len(sys.argv) > 2:
        simple.SaveScreenshot(sys.argv[2], layout)
    simple.RenderAllViews()


if __name__ in ("__main__", "__vtkconsole__"):
    main()
