"""The look that all figures share."""

import io
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

from glyco_pipeline.reports.units import GlucoseUnit

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, GREY, INK = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#8793a2", "#1c2430",
)  # fmt: skip
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "text.parse_math": False,  # a patient id with $ in it is text
}


def model_colour(model: str) -> str:
    colours = {"trend": ORANGE, "logistic": GREEN, "ridge": GREEN, "autoregressive": RED}
    simplest = model in ("threshold", "persistence", "bedtime_glucose")
    return GREY if simplest else colours.get(model, BLUE)


def new_figure(height_inches: float) -> Figure:
    return Figure(figsize=(10, height_inches))


class _RoundInUnit(AutoLocator):
    def __init__(self, unit: GlucoseUnit) -> None:
        super().__init__()
        self.factor = unit.convert(1.0)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.divide(super().tick_values(vmin * self.factor, vmax * self.factor), self.factor)


def glucose_ticks(axis: Axis, unit: GlucoseUnit) -> None:
    """Number an axis in the reader's unit, while all that is drawn on it stays in mg/dL."""
    axis.set_major_locator(_RoundInUnit(unit))
    axis.set_major_formatter(lambda mg_dl, _: f"{unit.convert(mg_dl):.4g}")


def as_png(draw: Callable[..., Figure]) -> Callable[..., bytes]:
    """Draw in the house style, and return the picture."""

    @wraps(draw)
    def drawn(*args: object, **kwargs: object) -> bytes:
        with mpl.rc_context(), warnings.catch_warnings(), io.BytesIO() as picture:
            mpl.rcParams.update(_STYLE)  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")
            draw(*args, **kwargs).savefig(picture, dpi=150, metadata={"Software": None})
            return picture.getvalue()

    return drawn
