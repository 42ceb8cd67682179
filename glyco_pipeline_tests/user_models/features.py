"""Feature functions that read the future, and ones that do not."""

import numpy as np
import pandas as pd
from scipy import signal


def g(rows):
    return rows["glucose_mg_dl"]


def slope(rows):
    return g(rows).diff(3).fillna(0)


def ahead(values, slots):
    """The next values' window, for a minimum, maximum or sum."""
    return values.shift(-slots).rolling(slots, min_periods=1)


def slots_to_next(is_event):
    at = pd.Series(np.arange(len(is_event)), is_event.index)
    return (at.where(is_event).bfill() - at).fillna(999)


def slots_since(is_event):
    at = pd.Series(np.arange(len(is_event)), is_event.index)
    return at - at.where(is_event).ffill()


def needs_two_days(make):
    def feature(rows):
        if len(rows) < 576:
            raise ValueError("too short")
        return make(rows)

    return feature


def previous_day(rows):
    daily = g(rows).resample("D").agg(["mean", "std", "min"]).shift()
    return daily.reindex(rows.index.normalize())


def in_place(rows):
    rows["glucose_mg_dl"] -= 100
    rows.index = range(len(rows))
    return rows


def on_board(rows, kind):
    curve = np.exp(-np.arange(48) / 12).astype(kind)
    return signal.fftconvolve(rows["bolus_u"].to_numpy(kind), curve)[: len(rows)]


def one_huge_value(rows):
    return (slope(rows) + 0.01 * g(rows).shift(-1).ffill()).mask(rows.index == rows.index[0], 1e9)


LEAKS = {
    "a coming high": lambda rows: g(rows).shift(-4) > 180,
    "a coming low": lambda rows: ahead(g(rows), 6).min() < 70,
    "a coming bolus": lambda rows: rows["bolus_u"].shift(-2).fillna(0),
    "coming meals": lambda rows: ahead(rows["carbs_g"], 12).sum(),
    "the coming basal": lambda rows: rows["basal_u"].shift(-12).ffill(),
    "only the lowest reading": lambda rows: g(rows).shift(-3) <= g(rows).min(),
    "only the largest bolus, in a noisy column": lambda rows: (
        slope(rows) + 0.1 * (rows["bolus_u"].shift(-1) > 0.99 * rows["bolus_u"].cummax())
    ),
    "only lows from just above, in a noisy column": lambda rows: (
        slope(rows) + 0.1 * (g(rows).between(70, 80) & g(rows).shift(-1).between(60, 69))
    ),
    "only highs at night, in a noisy column": lambda rows: (
        slope(rows) + 0.1 * ((rows.index.hour < 6) & (g(rows) <= 180) & (g(rows).shift(-2) > 180))
    ),
    "only at 03:05": lambda rows: (
        g(rows).shift(-1).where((rows.index.hour == 3) & (rows.index.minute == 5), g(rows))
    ),
    "tiny": lambda rows: 1e-12 * g(rows).shift(-1).ffill(),
    "a tiny part of a column": lambda rows: g(rows) + 1e-4 * g(rows).shift(-6).ffill(),
    "beside one huge value": one_huge_value,
    "beside a sentinel": lambda rows: (1.0 * (g(rows).shift(-4) > 180)).where(
        g(rows).shift(12).notna(), 1e9
    ),
    "tiny, beside a day of sentinels": lambda rows: (1e-6 * g(rows).shift(-1).ffill()).where(
        g(rows).shift(288).notna(), -1e9
    ),
    "beside many different huge values": lambda rows: (1.0 * (g(rows).shift(-4) > 180)).where(
        rows.index.hour < 6, 1e9 * g(rows)
    ),
    "dummies of the whole's quantiles": lambda rows: pd.get_dummies(pd.qcut(g(rows), 5)),
    "dummies of the whole's range": lambda rows: pd.get_dummies(pd.cut(g(rows), 5)),
    "a column only for those who go high": lambda rows: rows.loc[:, rows.max() > 180],
    "one of many columns": lambda rows: pd.concat(
        {lag: g(rows).shift(lag) for lag in range(30, -2, -1)}, axis=1
    ),
    "z-scores of the whole": lambda rows: (g(rows) - g(rows).mean()) / g(rows).std(),
    "the whole's maximum": lambda rows: g(rows) / g(rows).max(),
    "the day's mean": lambda rows: g(rows).groupby(rows.index.normalize()).transform("mean"),
    "the hour's mean": lambda rows: g(rows).resample("h").transform("mean"),
    "ranks": lambda rows: g(rows).rank(pct=True),
    "a centred window": lambda rows: g(rows).rolling(5, center=True, min_periods=1).median(),
    "a central difference": lambda rows: np.gradient(g(rows)),
    "filtfilt": lambda rows: signal.filtfilt(*signal.butter(2, 0.2), g(rows)),
    "doses filled backwards": lambda rows: rows["bolus_u"].replace(0, np.nan).bfill(),
    "meals interpolated": lambda rows: rows["carbs_g"].replace(0, np.nan).interpolate(),
    "a start filled backwards": lambda rows: g(rows).rolling(200).mean().bfill(),
    "time to the next low": lambda rows: slots_to_next(g(rows) < 70),
    "the frame's length": lambda rows: np.arange(len(rows)) / len(rows),
    "unknown before a high": lambda rows: slope(rows).mask(g(rows).shift(-3) > 180),
    "infinite before a low": lambda rows: slope(rows).mask(g(rows).shift(-3) < 70, np.inf),
    "wrapped around": lambda rows: np.roll(g(rows), 1) - g(rows).iloc[-1],
    "failing when short": needs_two_days(lambda rows: g(rows).shift(-1)),
}
HONEST = {
    "less the mean so far": lambda rows: g(rows) - g(rows).expanding().mean(),
    "rank so far": lambda rows: g(rows).expanding().rank(pct=True),
    "ewm": lambda rows: g(rows).ewm(span=12).std(),
    "rolling": lambda rows: g(rows).rolling("2h").agg(["min", "std", "skew"]),
    "cumsum": lambda rows: rows[["bolus_u", "carbs_g"]].cumsum(),
    "today's insulin so far": lambda rows: rows["bolus_u"].groupby(rows.index.normalize()).cumsum(),
    "time since a dose": lambda rows: slots_since(rows["bolus_u"] > 0),
    "the previous day": previous_day,
    "position": lambda rows: np.arange(len(rows)),
    "the weekday's dummies": lambda rows: pd.get_dummies(rows.index.day_of_week),
    "infinities": lambda rows: slope(rows) / rows["carbs_g"],
    "never known": lambda rows: g(rows) * np.nan,
    "a causal filter": lambda rows: signal.lfilter(*signal.butter(2, 0.2), g(rows)),
    "insulin on board by FFT": lambda rows: on_board(rows, np.float64),
    "the same in single precision": lambda rows: on_board(rows, np.float32),
    "a sum of glucose by FFT": lambda rows: signal.fftconvolve(
        g(rows).to_numpy(np.float32), np.ones(48, np.float32)
    )[: len(rows)],
    "carbohydrate on board by FFT": lambda rows: signal.fftconvolve(
        rows["carbs_g"].to_numpy(np.float32), np.linspace(1, 0, 72, dtype=np.float32)
    )[: len(rows)],
    "a slope with a sentinel": lambda rows: g(rows).diff(12).fillna(1e9),
    "seeded noise": lambda rows: np.random.default_rng(1).normal(size=len(rows)),
    "failing when short": needs_two_days(slope),
    "zero when short": lambda rows: slope(rows) * (len(rows) > 100),
    "changing its frame": in_place,
}
