"""Put predictions made elsewhere on a home's slots, and fill those that they leave out.

A patient has one span for all events or horizons, so that leaving out hard slots gains nothing.
"""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.grid import SLOT, nearest_slot
from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.readers.predictions import is_given, kind_of

_ON_STRIDE = 0.9  # of the steps
_LEAST_UNBROKEN = 0.25  # of the steps; fewer would leave most rows free to be picked
_LEAST_STEPS = 4  # of exactly the stride, or it may be chance
_NO_STRIDE = (0.0, 1)
_BOUNDS = ["lower_mg_dl", "upper_mg_dl"]


def _stride(steps: np.ndarray) -> tuple[float, int]:
    """Find the longest stride that nearly all steps are multiples of, after the share that are."""
    lengths, counts = np.unique(steps, return_counts=True)
    for stride in lengths[(counts >= _LEAST_STEPS) & (lengths > 1)][::-1]:
        if (share := counts[lengths % stride == 0].sum() / len(steps)) >= _ON_STRIDE:
            return share, int(stride)
    return _NO_STRIDE


def _counted_stride(
    by_slot: np.ndarray, by_clock: np.ndarray, has_row: np.ndarray, is_counted: np.ndarray
) -> tuple[np.ndarray, int]:
    """Choose the numbering that fits the counted steps between rows best, and give its stride."""
    slot_fit = _stride(np.diff(by_slot[has_row])[is_counted])
    clock_fit = _stride(np.diff(by_clock[has_row])[is_counted])
    return (by_clock, clock_fit[1]) if clock_fit >= slot_fit else (by_slot, slot_fit[1])


def _run_numbers(by_clock: np.ndarray) -> np.ndarray:
    """Number the runs of prediction slots that no gap in the readings interrupts."""
    steps = np.diff(by_clock)
    return np.append(0, np.cumsum(steps > np.median(steps)))


def on_stride(times: pd.DatetimeIndex, has_row: np.ndarray) -> np.ndarray:
    """Mark the prediction slots that a series is due at: those on its stride, or else all.

    A stride counts either the clock or prediction slots, which differ where readings are missing,
    or it starts afresh after a gap.
    """
    by_slot, by_clock = np.arange(len(times)), ((times - times[0]) // SLOT).to_numpy()
    steps = np.diff(by_slot[has_row])
    # Every slot of a 15-minute sensor is no stride, though the clock would say so.
    if not len(steps) or np.bincount(steps).argmax() == 1:
        return np.ones(len(times), bool)
    run = pd.Series(_run_numbers(by_clock))
    is_unbroken = np.diff(run[has_row]) == 0
    places, stride = _counted_stride(by_slot, by_clock, has_row, np.ones(len(steps), bool))
    if is_unbroken.mean() >= _LEAST_UNBROKEN:
        # Many fresh starts hide a stride, or leave only a divisor of it.
        within_runs = _counted_stride(by_slot, by_clock, has_row, is_unbroken)
        if within_runs[1] > stride:
            places, stride = within_runs
    given = pd.Series(places).where(has_row)
    previous, following = given.groupby(run).ffill(), given.groupby(run).bfill()
    # A run's own rows set its step, so that dropping its first or last one gains nothing.
    in_step_with = previous.fillna(following).fillna(given.ffill()).fillna(given.bfill())
    is_in_step = (places - in_step_with) % stride == 0
    return has_row | (is_in_step & ~(following - places < stride)).to_numpy()


def on_slots(rows: pd.DataFrame, slots: pd.DataFrame, series: list) -> pd.DataFrame:
    """Give one patient a row for each event or horizon in `series` at every slot that is scored.

    As with readings, a row goes to the nearest slot, and of several there the nearest wins.
    A slot without one has `is_filled`, and NaN for its values. `now_mg_dl` is the slot's reading.
    """
    kind, slot = kind_of(rows), nearest_slot(rows["time"])
    in_span = slots[is_prediction_slot(slots) & slots["time"].between(slot.min(), slot.max())]
    due = in_span[["patient_id", "time"]].assign(now_mg_dl=in_span["observed_mg_dl"])
    nearest_first = (rows["time"] - slot)[is_given(rows)].abs().sort_values(kind="stable").index
    placed = rows.assign(time=slot).loc[nearest_first].drop_duplicates(["time", kind])
    frames = []
    for one in series:
        own = due.assign(**{kind: one}).merge(placed, how="left", on=["patient_id", "time", kind])
        if kind == "horizon_min" and len(own):
            own = own[on_stride(pd.DatetimeIndex(own["time"]), is_given(own).to_numpy())]
        frames.append(own.assign(is_filled=~is_given(own)))
    return pd.concat(frames, ignore_index=True)


def filled_forecasts(rows: pd.DataFrame) -> pd.DataFrame:
    """Repeat the last reading where there is no forecast.

    At a horizon that has intervals, a row without one gets an interval of no width, so that
    leaving it out cannot raise the coverage.
    """
    forecast = rows["forecast_mg_dl"].fillna(rows["now_mg_dl"])
    bounds = rows.reindex(columns=_BOUNDS)
    has_intervals = bounds["lower_mg_dl"].notna().groupby(rows["horizon_min"]).transform("any")
    point = forecast.where(has_intervals)
    filled = {name: bounds[name].fillna(point) for name in _BOUNDS}
    return rows.assign(forecast_mg_dl=forecast, **filled)


def filled_alarms(rows: pd.DataFrame) -> pd.DataFrame:
    """Give every row a probability and a score, and no alarm where the file has none.

    `decision` stays NaN for an event that has only probabilities, and so needs a threshold.
    """
    frames = []
    for _, own in rows.groupby("event"):
        values = own.reindex(columns=["decision", "probability", "score"])
        decision, chance, score = (values[name] for name in values)
        if decision.isna().all() and chance.dropna().isin([0, 1]).all():
            decision = chance.fillna(0)
        is_filled = own["is_filled"]
        if decision.notna().any():
            is_filled, decision = is_filled | decision.isna(), decision.fillna(0)
        chance = chance.fillna(decision).fillna(0)
        score = score.fillna(score.min()).fillna(chance)
        frames.append(
            own.assign(decision=decision, probability=chance, score=score, is_filled=is_filled)
        )
    return pd.concat(frames)
