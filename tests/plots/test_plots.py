import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import femctrl as fc
from femctrl.plots.runs import promised


@pytest.fixture(scope="module")
def run():
    return fc.Case.read("exact-mode").set({"solve.frames": 6, "solve.times": None}).run()


def test_plots_take_and_return_axes(run):
    figure, axes = plt.subplots(1, 4)
    assert list(run.plot(axes[:3])) == list(axes[:3]) and run.plot_mesh(axes[3]) is axes[3]
    t, V = axes[1].lines[0].get_data()
    assert axes[1].get_yscale() == "log" and pytest.approx(V[0] * np.exp(-t)) == V
    with pytest.raises(ValueError, match="needs 3 axes"):
        run.plot(axes)
    plt.close(figure)


@pytest.mark.parametrize(
    ("alpha", "bound"), [("3*V", lambda t: np.exp(-3 * t) / 4), ("sqrt(V)", lambda t: (1 - t) ** 2 / 4)]
)
def test_the_promised_bound(alpha, bound):
    t, V = promised(fc.simulate(fc.Plant(1), "sin(pi*x)", 0.8, alpha=alpha, frames=2))
    assert t[-1] == 0.8 and pytest.approx(bound(t), rel=1e-3) == V


def test_a_notebook_gets_the_verdict_and_no_stray_figure(run):
    before = plt.get_fignums()
    page = run._repr_html_()
    assert "completed" in page and "dV/dt &lt;=" in page and "data:image/png" in page
    assert plt.get_fignums() == before


def test_the_figure_shows_fields_outputs_and_the_part_where_something_happens():
    axes = fc.Case.read("reactor").set({"solve.tolerance": 1e-4}).run().plot()
    assert [text.get_text() for text in axes[1].get_legend().get_texts()] == ["heat", "left_over"]
    axes = fc.simulate(fc.Plant(1), "sin(pi*x)", 5).plot()
    assert axes[0].figure.get_suptitle().startswith("decays: ")
    assert axes[0].get_xlim()[1] == pytest.approx(1.25 * np.log(100) / np.pi**2, rel=0.1) and axes[1].get_xlim() == (
        0,
        5,
    )
    plt.close("all")


@pytest.mark.parametrize(("kind", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_other_formats_and_the_surface(run, kind, start, tmp_path):
    run.export(tmp_path)
    run.export(tmp_path, figures=kind, surface=True)
    fc.stability("robin").export(tmp_path, figures=kind)
    assert all(
        (tmp_path / f"{name}.{kind}").read_bytes().startswith(start) for name in ("overview", "surface", "stability")
    )
    assert not list(tmp_path.glob("*.png"))


def test_gif(run, tmp_path):
    with Image.open(run.animate(tmp_path / "u.gif")) as gif:
        assert gif.n_frames == 6
    assert [path.name for path in tmp_path.iterdir()] == ["u.gif"]


def test_outputs_of_different_sizes_get_axes_and_kelvin_shares_its_colours():
    outputs = {"mean": "integral(u)", "hottest": "maximum(u)", "heat": "1e-3*t"}
    plant = fc.Plant(1, domain=[[0, 1]] * 2, boundaries={"left": "u = 354", "others": "u_n = 0"}, outputs=outputs)
    axes = fc.simulate(plant, 349, 0.2, tolerance=1e-2, degree=2).plot()
    images = [ax.collections[0] for ax in axes if ax.get_title().startswith("$u$ at")]
    assert {image.get_cmap().name for image in images} == {"viridis"} and len({each.get_clim() for each in images}) == 1
    legends = [[text.get_text() for text in ax.get_legend().get_texts()] for ax in axes if ax.get_legend()]
    assert ["heat"] in legends


def test_the_phase_of_a_delay_is_drawn_only_as_far_as_it_is_followed():
    angles = fc.margins("late-sensor").plot()[1].lines[0].get_ydata()
    assert -1080 < angles[-1] < -540
    assert angles[-1] == angles.min()
    plt.close("all")
