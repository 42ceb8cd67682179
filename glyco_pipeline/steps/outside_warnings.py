"""Signs that predictions made elsewhere saw the future, or are stamped with the wrong time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.missingness import days_of
from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.readers.predictions import kind_of
from glyco_pipeline.scoring import time_shifts
from glyco_pipeline.scoring.alarm_curves import on_grid
from glyco_pipeline.scoring.alarm_verdicts import (
    COUNT_COLUMNS,
    compare_alarms,
    matched_trend,
    patient_counts,
)
from glyco_pipeline.scoring.baselines import clairvoyant_scores
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.scoring.forecast_errors import against_readings
from glyco_pipeline.scoring.timeline import IN_TIME, timeline_of
from glyco_pipeline.scoring.verdicts import LEAST_PEOPLE
from glyco_pipeline.settings.sections import SLOT_MIN, Scoring
from glyco_pipeline.steps.outside_notes import listed
from glyco_pipeline.store.warehouse import Cohort

_LEAK = "WARNING, a leak or shifted times:"
_LEAK_ADVICE = (
    "Check that no input is from later than `time`, and that nobody scored was trained on."
)
_SHIFT_ADVICE = "`time` must be when a prediction is made, on the patient's clock."
_LEAST_FORECASTS = 20  # fewer can halve an error by luck
_EARLY_ADVICE = "A window must be stamped with its last reading, not its first."
# None is below 0: made quieter, clairvoyant warns so late that honest alarms beat it.
_MARGINS_MG_DL = (*range(31), 33, 36, 40, 45, 50, 60, 80, 120)
_LEAST_GAIN, _FAR_GAIN = 0.03, 0.1  # in the share of episodes warned in time
_FAR_SIGMAS = 3
_NEARLY_ALL = 0.9  # even an alarm that knows the future misses a few episodes


def _counts_beside_clairvoyant(
    rows: pd.DataFrame, event: str, cohort: Cohort, rules: Scoring
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Count one event's warnings, and each patient's under clairvoyant at each of its margins."""
    ours, by_margin = {}, {}
    for name, own in rows.groupby("patient_id"):
        patient = cohort.only([name])
        slots, days = patient.table("slots"), days_of(patient.table("periods"), own["time"])
        (decision,) = on_grid(own, "decision", {name: slots})
        line = timeline_of(slots, event, cohort.preparation, rules, ~np.isnan(decision))
        ours[name] = patient_counts(line, decision > 0, days)
        scores = clairvoyant_scores(slots, event, cohort.preparation, _MARGINS_MG_DL)
        by_margin[name] = np.array([line.three_counts(score > 0) for score in scores])
    return pd.DataFrame.from_dict(ours, "index", columns=COUNT_COLUMNS), by_margin


def _is_far_ahead(ours: pd.Series, theirs: pd.Series) -> bool:
    """Say whether total counts are too far ahead for chance, however few people they are of."""
    gain, saved = ours["in_time"] - theirs["in_time"], theirs["false"] - ours["false"]
    warned = ours["in_time"] + theirs["in_time"]
    # A sign test, on as many episodes as only one of the two can have warned of.
    disputed = min(warned, 2 * ours["episodes"] - warned)
    if gain > max(_FAR_GAIN * ours["episodes"], _FAR_SIGMAS * np.sqrt(disputed)):
        return True
    by_chance = _FAR_SIGMAS * np.sqrt(ours["false"] + theirs["false"])
    warns_as_well = gain >= 0 and ours["at_all"] > _NEARLY_ALL * theirs["at_all"]
    return warns_as_well and saved > max(theirs["false"] / 2, by_chance)


def _beats_clairvoyant(
    ours: pd.DataFrame, by_margin: dict[str, np.ndarray], noun: str, groups: Mapping[str, str]
) -> bool:
    """Set an alarm against clairvoyant as it is, and as noisy as the alarm."""
    plain = matched_trend(ours, {name: counts[:1] for name, counts in by_margin.items()})
    matched = matched_trend(ours, by_margin)
    in_time = compare_alarms(ours, matched, noun, groups).differences[IN_TIME]
    is_clearly_ahead = in_time.is_clear and in_time.ours - in_time.theirs > _LEAST_GAIN
    return (
        compare_alarms(ours, plain, noun, groups).verdict == "better"
        or (is_clearly_ahead and in_time.people >= LEAST_PEOPLE)
        or _is_far_ahead(ours.sum(), matched.sum())
    )


def _alarm_leaks(rows: pd.DataFrame, cohort: Cohort, rules: Scoring) -> Iterator[str]:
    for event, own in rows.groupby("event"):
        ours, by_margin = _counts_beside_clairvoyant(own, event, cohort, rules)
        if _beats_clairvoyant(ours, by_margin, NOUNS[event], cohort.groups()):
            yield (
                f"{_LEAK} for {NOUNS[event]} the alarm beats clairvoyant, the trend rule given "
                f"the glucose of {SLOT_MIN} minutes later. {_EARLY_ADVICE} {_LEAK_ADVICE}"
            )


def _forecast_leaks(given: pd.DataFrame, cohort: Cohort) -> Iterator[str]:
    readings = cohort.only(list(given["patient_id"].unique())).table("glucose")
    for minutes, pairs in against_readings(given, readings).groupby("horizon_min"):
        own = np.sqrt(np.mean(pairs["error"] ** 2))
        persistence = np.sqrt(np.mean((pairs["now_mg_dl"] - pairs["glucose_mg_dl"]) ** 2))
        if own < persistence / 2 and len(pairs) >= _LEAST_FORECASTS:
            yield (
                f"{_LEAK} at {minutes} minutes the RMSE is {own / persistence:.0%} of that of "
                f"repeating the last reading. Under half is too good to trust. {_LEAK_ADVICE}"
            )


def _lagged_sums(given: pd.DataFrame, cohort: Cohort) -> dict[str | int, dict[str, np.ndarray]]:
    """By event or horizon, and patient. An alarm is set against being beyond the limit."""
    sums: dict[str | int, dict[str, np.ndarray]] = defaultdict(dict)
    for patient, rows in given.groupby("patient_id"):
        slots = cohort.only([patient]).table("slots", ["time", "truth_mg_dl"])
        truth = slots["truth_mg_dl"].to_numpy()
        for series, own in rows.groupby(kind_of(rows)):
            if "event" in own:
                beyond = is_beyond(truth, series, cohort.preparation)
                values, readings = own["probability"], np.where(np.isnan(truth), np.nan, beyond)
            else:
                values, readings = own["forecast_mg_dl"], truth
            at = slots["time"].searchsorted(own["time"])
            sums[series][patient] = time_shifts.lagged_sums(at, values.to_numpy(float), readings)
    return sums


def _offset(lag_min: int) -> str:
    return f"{abs(lag_min)} minutes {'before' if lag_min < 0 else 'after'} their `time`"


def _shifts(given: pd.DataFrame, cohort: Cohort) -> Iterator[str]:
    """Warn of predictions that fit the readings far better at another offset."""
    for series, by_patient in _lagged_sums(given, cohort).items():
        pooled = np.sum(list(by_patient.values()), axis=0)
        if isinstance(series, str):  # one patient's few episodes could line up by chance
            if lag := time_shifts.alarm_shift_min(pooled):
                yield (
                    f"{_LEAK} the alarms of {NOUNS[series]} fit the readings far better "
                    f"{_offset(lag)}. {_SHIFT_ADVICE}"
                )
            continue
        lags = {name: time_shifts.forecast_shift_min(of, series) for name, of in by_patient.items()}
        if shifted := {patient: lag for patient, lag in lags.items() if lag}:
            usual = int(pd.Series(shifted).mode()[0])
            cause = "They may be hours off, as in another time zone."
            if abs(usual + series) <= 10:
                cause = "They may be stamped with the time that they are for."
            elif abs(usual) < 45:
                cause = "They may be stamped wrongly, or rest on old readings."
            yield (
                f"{_LEAK} the {series}-minute forecasts of {listed(shifted)} fit the readings far "
                f"better at another offset, most often {_offset(usual)}. {cause} {_SHIFT_ADVICE}"
            )
        elif lag := time_shifts.early_stamp_min(pooled):
            yield (
                f"{_LEAK} the {series}-minute forecasts fit the readings far better {_offset(lag)} "
                f"than at it. They may be stamped too early. {_EARLY_ADVICE}"
            )


def warnings_about(rows: pd.DataFrame, cohort: Cohort, rules: Scoring) -> list[str]:
    """Warn of whatever is too good, or fits another time, in a file's completed rows."""
    given = rows[~rows["is_filled"]]  # filled rows would dilute a sign
    leaks = _alarm_leaks(rows, cohort, rules) if "event" in rows else _forecast_leaks(given, cohort)
    return [*leaks, *_shifts(given, cohort)]
