"""The figures' common look. Neither pyplot nor rcParams is touched, so threads can draw at once."""

import math
import warnings
from collections.abc import Mapping, Sequence
from io import BytesIO

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from PIL import Image

INK, GREY, FAINT = "#1c2530", "#66717e", "#e4e8ec"
BLUE, ORANGE, GREEN, RED, PURPLE = "#1764ab", "#d9730d", "#1d8a5b", "#c8322b", "#7a52b3"
VERDICT_COLOURS = {"good": GREEN, "doubtful": ORANGE, "failed": RED}
WIDTH, DPI, FONT = 10.0, 130, 8.5  # inches, dots per inch, points

# A name in a script that the font lacks is still right in the page's tables.
warnings.filterwarnings("ignore", r"(Glyph \d+ .* missing from|Matplotlib currently does not)")


class ShownFigure(Figure):
    """A notebook shows this even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def blank(height: float, width: float = WIDTH) -> Figure:
    return ShownFigure(figsize=(width, height), dpi=DPI, facecolor="white")


def panels(
    count: int, columns: int = 1, height: float = 1.9, left: float = 0.7, below: float = 0.45
) -> tuple[Figure, list[Axes]]:
    """A page-wide figure of `count` styled axes, row by row, each row `height` inches high.

    `left` and `below` are each panel's room for labels, in inches. Margins are fixed because a
    layout engine would draw everything twice.
    """
    rows = math.ceil(count / columns)
    figure = blank(rows * height)
    wide = WIDTH / columns
    axes = []
    for index in range(count):
        row, column = divmod(index, columns)
        x, y = column * wide + left, (rows - 1 - row) * height + below
        axes.append(panel(figure, x, y, wide - left - 0.15, height - below - 0.3))
    return figure, axes


def panel(figure: Figure, x: float, y: float, width: float, height: float) -> Axes:
    """Styled axes at a place given in inches from the figure's lower left corner."""
    across, up = figure.get_size_inches()
    axes = figure.add_axes((x / across, y / up, width / across, height / up))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=FONT - 0.5, colors=GREY, length=2.5, pad=2)
    axes.grid(axis="y", color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    for axis, bins in ((axes.xaxis, max(3, min(8, int(1.6 * width)))), (axes.yaxis, 4)):
        axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10]))
        axis.label.set(size=FONT, color=GREY)
        axis.get_offset_text().set(size=FONT - 0.5, color=GREY)
    axes.xaxis.set_label_coords(0.5, -0.24 / height)
    axes.yaxis.set_label_coords(-0.42 / width, 0.5)
    axes.ticklabel_format(useOffset=False)
    return axes


def title(axes: Axes, text: str, colour: str = INK) -> None:
    # A given `y` spares matplotlib from measuring every label to find room.
    axes.set_title(text, loc="left", y=1.0, pad=5, size=FONT + 1, color=colour)


def shorten(name: str, length: int = 28) -> str:
    """A user's name for something, on one line and no longer than a label has room for."""
    name = " ".join(name.split())
    half = length // 2
    return name if len(name) <= length else f"{name[: half - 1]}…{name[-half:]}"


def png(figure: Figure) -> bytes:
    """The figure as a PNG. Text that it holds is drawn as it is, never read as mathtext."""
    for text in figure.findobj(Text):
        if "$" in text.get_text():
            text.set_parse_math(False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba())  # type: ignore[arg-type]
    file = BytesIO()
    image.convert("RGB").save(file, "PNG", compress_level=3)
    return file.getvalue()


def legend(figure: Figure, marks: Mapping[str, Artist]) -> None:
    """One line along the figure's lower edge."""
    look = {"fontsize": FONT, "labelcolor": GREY, "borderaxespad": 0.1, "handletextpad": 0.5}
    figure.legend(
        list(marks.values()), list(marks), loc="lower center", ncols=6, frameon=False, **look
    )


def pair(
    figure: Figure,
    y: float,
    height: float,
    whole: tuple[float, float],
    close: tuple[float, float],
    rows: Sequence[str] = (),
) -> tuple[Axes, Axes]:
    """Axes for a whole record, and beside them for the shaded part of it.

    With `rows`, both have a named row at each whole number in place of a scale.
    """
    left = 0.25 + 0.066 * max(map(len, "\n".join(rows).splitlines())) if rows else 0.7
    wide, narrow = panel(figure, left, y, 6.1 - left, height), panel(figure, 6.6, y, 3.2, height)
    wide.axvspan(*close, color="#fbefc8", zorder=0, linewidth=1)
    for axes, span, names in ((wide, whole, rows), (narrow, close, ())):
        axes.set_xlim(span)
        if rows:
            axes.set_yticks(range(len(names)), names)
            axes.spines["left"].set_visible(False)
            axes.tick_params(axis="y", length=0, labelcolor=INK, pad=5)
    narrow.locator_params(axis="x", nbins=4)
    return wide, narrow
