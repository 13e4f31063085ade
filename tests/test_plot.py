"""What the plots put on their axes."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dfbe import Constellation, plot
from dfbe._extras import import_extra


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_importing_does_not_import_matplotlib():
    code = "import sys, dfbe.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_missing_matplotlib_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'matplotlib.*pip install "dfbe\[plot\]"'):
        plot.taps([1])


def test_a_broken_package_keeps_its_own_error(tmp_path, monkeypatch):
    (tmp_path / "half_installed.py").write_text("import its_absent_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match="its_absent_dependency"):
        import_extra("half_installed", "plot")


def test_without_axes_a_new_figure_is_made():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    first, second = plot.taps([1]), plot.constellation([1])
    assert first.figure is not second.figure
    pyplot.close(first.figure)
    pyplot.close(second.figure)


def test_a_rate_of_zero_is_a_bound_off_the_line(ax):
    curve = ([10, 0, 5], [0, 0.1, 0.01], [0, 0.08, 0], [1e-4, 0.12, 0.03])
    assert plot.ber_curves(SimpleNamespace(curves=lambda: {"beam": curve}), ax=ax) is ax
    line, bound = ax.lines
    assert_array_equal(line.get_xydata(), [[0, 0.1], [5, 0.01], [10, np.nan]])
    assert_array_equal(bound.get_xydata(), [[10, 1e-4]])
    assert_array_equal(ax.collections[0].get_segments()[0], [[0, 0.08], [0, 0.12]])
    assert legend(ax) == ["beam", "no errors: upper bound"]
    assert ax.get_yscale() == "log"
    assert 1e-5 < ax.get_ylim()[0] < 1e-4


def test_no_errors_at_all_then_more_curves(ax):
    plot.ber_curves({"clean": ([10, 20], [0, 0])}, ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.get_xlim()[0] < 10 < 20 < ax.get_xlim()[1]
    assert ax.get_ylim()[1] <= 1
    plot.ber_curves({"noisy": ([10, 20], [1e-3, 1e-9])}, ax=ax)
    assert ax.get_ylim()[0] < 1e-9


def test_curves_differ_without_colour_across_calls(ax):
    for call in range(2):
        plot.ber_curves({(call, i): ([0, 1], [0.1, 0.01]) for i in range(6)}, ax=ax)
    assert len({(line.get_marker(), line.get_linestyle()) for line in ax.lines}) == 12
    assert len(legend(ax)) == 12


@pytest.mark.parametrize("points", ["BPSK", [1, -1], Constellation("bpsk")])
def test_constellation(points, ax):
    assert plot.constellation([[0.5 + 0.25j, np.nan], [-2, 1]], points, ax=ax) is ax
    assert_array_equal(ax.lines[0].get_xydata(), [[0.5, 0.25], [-2, 0], [1, 0]])
    assert_array_equal(ax.lines[1].get_xydata(), [[1, 0], [-1, 0]])
    assert_allclose(ax.get_xlim(), ax.get_ylim())


def test_taps_image_has_time_across_and_delay_up(ax):
    assert plot.taps([[10, 1j], [-1, 0], [1, 1]], symbol_rate=100, ax=ax) is ax
    assert_allclose(ax.images[0].get_array(), [[20, 0, 0], [0, -20, 0]])
    assert_allclose(ax.images[0].get_extent(), [0, 0.03, -0.5, 1.5])
    assert ax.images[0].origin == "lower"


def test_long_taps_are_averaged_in_power(ax):
    plot.taps(np.tile([[2], [0], [0], [0]], (4096, 1)), ax=ax)
    assert_allclose(ax.images[0].get_array(), np.zeros((1, 4096)))
    assert ax.get_xlim() == (0, 4 * 4096)


@pytest.mark.parametrize(("taps", "levels"), [([0.1, 1j, 0], [-20, 0, -40]), ([0], [-40])])
def test_fixed_taps_are_stems(taps, levels, ax):
    assert_allclose(plot.taps(taps, ax=ax).containers[0].markerline.get_ydata(), levels)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: plot.ber_curves([[0], [0.1]]), TypeError, "curves must be a mapping"),
        (lambda: plot.ber_curves({"a": 3}), TypeError, r"curves\['a'\]"),
        (lambda: plot.ber_curves({"a": ([0], [1], [1])}), ValueError, "3 items"),
        (lambda: plot.ber_curves({"a": ([0, 1], [1])}), ValueError, "equally long"),
        (lambda: plot.ber_curves({"a": ([0], [-1])}), ValueError, "ber"),
        (lambda: plot.ber_curves({"a": ([0], [1], [1], [0])}), ValueError, "at most high"),
        (lambda: plot.constellation("qpsk"), TypeError, "values"),
        (lambda: plot.constellation([np.inf]), ValueError, "values"),
        (lambda: plot.constellation([1], [np.nan]), ValueError, "points"),
        (lambda: plot.taps(np.ones((2, 2, 2))), ValueError, "one branch"),
        (lambda: plot.taps([np.nan]), ValueError, "taps"),
        (lambda: plot.taps([1], symbol_rate=0), ValueError, "symbol_rate"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_bad_axes(ax):
    with pytest.raises(TypeError, match="ax must be"):
        plot.taps([1], ax=ax.figure)
