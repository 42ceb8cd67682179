"""`glyco.Alarm` and `glyco.Forecast`. They only store; a run checks what they were given."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar


@dataclass(frozen=True)
class Declaration:
    estimator: Any
    _: KW_ONLY
    history_min: int = 60
    inputs: Sequence[str] = ()
    features: Callable[[Any], Any] | None = None
    members: int = 3
    max_rows: int | None = None
    epochs: int = 6
    batch_size: int = 256

    kind: ClassVar[str]


@dataclass(frozen=True, kw_only=True)
class Alarm(Declaration):
    """An alarm of lows and highs, run with `glyco run RAW --home H --model FILE.py:NAME`.

    `estimator` is a scikit-learn classifier or pipeline, a function from an input shape to a Keras
    model, or any object with `fit`, `predict`, `save` and `load`. It sees `history_min` of glucose,
    any `inputs` of "insulin", "meals" and "clock", and the columns that `features` makes of those.
    docs/models.md has the details.
    """

    notice_min: int = 15
    false_alarms_per_day: float | None = None

    kind = "alarm"


@dataclass(frozen=True, kw_only=True)
class Forecast(Declaration):
    """A forecast of glucose in mg/dL, from a regressor. Otherwise as `Alarm`."""

    horizons_min: Sequence[int] = (30, 60)
    interval_level: float = 0.9

    kind = "forecast"
