"""Signs that predictions made elsewhere saw the future, or are stamped with the wrong time."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.missingness import days_of
from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.readers.predictions import kind_of
from glyco_pipeline.scoring import time_shifts
from glyco_pipeline.scoring.alarm_curves import on_grid
from glyco_pipeline.scoring.alarm_verdicts import COUNT_COLUMNS, compare_alarms, patient_counts
from glyco_pipeline.scoring.baselines import RULES, rule_scores
from glyco_pipeline.scoring.event_metrics import NOUNS
from glyco_pipeline.scoring.forecast_errors import against_readings
from glyco_pipeline.scoring.timeline import timeline_of
from glyco_pipeline.scoring.verdicts import Comparison
from glyco_pipeline.settings.sections import Scoring
from glyco_pipeline.steps.outside_notes import listed
from glyco_pipeline.store.warehouse import Cohort

_LEAK = "WARNING, a leak or shifted times:"
_LEAK_ADVICE = (
    "Check that no input is from later than `time`, and that nobody scored was trained on."
)
_SHIFT_ADVICE = "`time` must be when a prediction is made, on the patient's clock."
_LEAST_FORECASTS = 20  # fewer can halve an error by luck


def _against_clairvoyant(
    rows: pd.DataFrame, event: str, cohort: Cohort, rules: Scoring
) -> Comparison:
    """Compare one event's decisions with the trend rule's at the next slot."""
    ours, theirs = {}, {}
    for name, own in rows.groupby("patient_id"):
        patient = cohort.only([name])
        slots, days = patient.table("slots"), days_of(patient.table("periods"), own["time"])
        (decision,) = on_grid(own, "decision", {name: slots})
        line = timeline_of(slots, event, cohort.preparation, rules, ~np.isnan(decision))
        (trend,) = rule_scores(slots, event, cohort.preparation, [RULES["trend"]])
        ours[name] = patient_counts(line, decision > 0, days)
        theirs[name] = patient_counts(line, np.append(trend[1:] > 0, False), days)
    model, clairvoyant = (
        pd.DataFrame.from_dict(side, "index", columns=COUNT_COLUMNS) for side in (ours, theirs)
    )
    return compare_alarms(model, clairvoyant, NOUNS[event], cohort.groups())


def _alarm_leaks(rows: pd.DataFrame, cohort: Cohort, rules: Scoring) -> Iterator[str]:
    for event, own in rows.groupby("event"):
        if _against_clairvoyant(own, event, cohort, rules).verdict == "better":
            yield (
                f"{_LEAK} for {NOUNS[event]} the alarm is better than clairvoyant, the trend rule "
                f"given the next reading. {_LEAK_ADVICE}"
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
        if isinstance(series, str):  # one patient's few episodes could line up by chance
            if lag := time_shifts.alarm_shift_min(np.sum(list(by_patient.values()), axis=0)):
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


def warnings_about(rows: pd.DataFrame, cohort: Cohort, rules: Scoring) -> list[str]:
    """Warn of whatever is too good, or fits another time, in a file's completed rows."""
    given = rows[~rows["is_filled"]]  # filled rows would dilute a sign
    leaks = _alarm_leaks(rows, cohort, rules) if "event" in rows else _forecast_leaks(given, cohort)
    return [*leaks, *_shifts(given, cohort)]
