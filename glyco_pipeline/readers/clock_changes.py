"""When a clock is set back, two stretches of readings claim the same times. The first stays."""

import numpy as np
import pandas as pd

SET_BACK = "the clock was set back, and this time had already passed"
_MINUTE = pd.Timedelta(minutes=1)


def _turns_in_file_order(times: pd.Series) -> pd.Series:
    """Without a counter, only the end of summer time in an otherwise sorted file is trusted."""
    steps = times.diff() / _MINUTE
    if (steps < 0).sum() > 1 + len(times) / 1000:
        return pd.Series(False, index=times.index)
    return steps.between(-60, -40) & ((times.dt.hour + 1) % 24 <= 4)


def is_second_pass(glucose: pd.DataFrame) -> pd.Series:
    """Which readings, of one patient in one file, fall among earlier ones after a set-back."""
    if "order" not in glucose and glucose["time"].is_monotonic_increasing:
        return pd.Series(False, glucose.index)
    if "order" in glucose and glucose["order"].notna().all():
        times = glucose.sort_values("order", kind="stable")["time"]
        is_turn = (times.diff() / _MINUTE).between(-24 * 60, -15)
    else:
        times = glucose["time"]
        times = times[::-1] if times.diff().median() < 0 * _MINUTE else times
        is_turn = _turns_in_file_order(times)
    if not is_turn.any():
        return is_turn.reindex(glucose.index)

    since, until = times.where(is_turn).ffill(), times.shift().where(is_turn).ffill()
    reach = times.diff().abs().median() / 2
    is_second = times.between(since, until + reach)
    # A reading that fills a gap of the first pass displaces nothing.
    first = np.sort(times[~is_second].to_numpy())
    is_taken = first.searchsorted(times + reach, "right") > first.searchsorted(times - reach)
    return (is_second & is_taken).reindex(glucose.index)
