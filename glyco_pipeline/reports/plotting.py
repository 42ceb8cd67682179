"""The look that all figures share."""

import io
import warnings
from collections.abc import Callable
from functools import wraps

import matplotlib as mpl
from matplotlib.figure import Figure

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
