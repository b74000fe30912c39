"""Draw a command's figure into a file."""

from collections.abc import Callable
from typing import IO, Any

Draw = Callable[..., Any]
_DPI = 200
_PNG_EFFORT = 2  # of 9; the usual 6 is slower, for somewhat smaller files


def write_figure(draw: Draw, kind: str, file: IO[bytes]) -> None:
    """`kind` is the format."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = draw(show=False).figure
    if kind == "png":  # savefig would draw it twice
        figure.set_dpi(_DPI)
        figure.canvas.print_png(file, pil_kwargs={"compress_level": _PNG_EFFORT})
    else:
        figure.savefig(file, format=kind, dpi=_DPI)
    plt.close(figure)
