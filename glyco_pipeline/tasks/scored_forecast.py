"""A cross-fitted forecast, with intervals and the chance of a low from people left out."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from glyco_pipeline.errors import UnsuitableData
from glyco_pipeline.models.estimators import fit_logistic, predict_logistic
from glyco_pipeline.prepare.windows import is_prediction_slot
from glyco_pipeline.store.model_files import Arrays, Part
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.cross_fitting import CrossFitted, Examples, Unseen
from glyco_pipeline.tasks.forecast import reading_ahead

_RANGES_MG_DL = (70, 90, 120, 150, 180, 250)  # of current glucose; each has intervals of its own
_LEAST_ERRORS_IN_A_RANGE = 200
_QUANTILES = np.linspace(0, 1, 401)
_LEAST_READINGS_TO_CALIBRATE = 30  # both under the limit and not


def _range_of(readings: np.ndarray) -> np.ndarray:
    return np.searchsorted(_RANGES_MG_DL, readings, side="right")


def _share_below(
    quantiles: np.ndarray, forecasts: np.ndarray, readings: np.ndarray, limit: float
) -> np.ndarray:
    """The share of the errors in each reading's range that would end under the limit."""
    shares, ranges = np.zeros(len(forecasts)), _range_of(readings)
    for at, errors in enumerate(quantiles):
        # Readings are whole numbers, so "under the limit" begins half a unit below it.
        shares[ranges == at] = np.interp(limit - 0.5 - forecasts[ranges == at], errors, _QUANTILES)
    return shares


def _chance_terms(shares: np.ndarray, readings: np.ndarray, limit: float) -> np.ndarray:
    """What the chance of a low is a logistic regression on.

    People treat a fall, so a forecast far under the limit comes true hardly more often than one
    near it. The second term lets the curve level off there.
    """
    log_odds = logit(shares.clip(0.001, 0.999))
    height = 5 * np.log((readings / limit).clip(0.5, 2))
    return np.column_stack([log_odds, np.maximum(log_odds + 1, 0), height])


class ScoredForecast(CrossFitted):
    """A member gives glucose at each horizon. Its errors give intervals and the chance of a low."""

    def _targets(self, slots: pd.DataFrame) -> np.ndarray:
        return np.column_stack([reading_ahead(slots, at) for at in self.settings.horizons_min])

    def examples(self, patient: Cohort, slots: pd.DataFrame) -> Examples:
        targets = self._targets(slots)
        at = np.flatnonzero(is_prediction_slot(slots) & ~np.isnan(targets).all(axis=1))
        return Examples(
            at, self.slot_inputs(patient, slots)[at], targets[at], np.zeros(len(at), bool)
        )

    def _calibration(
        self,
        quantiles: np.ndarray,
        forecasts: np.ndarray,
        readings: np.ndarray,
        targets: np.ndarray,
    ) -> Arrays:
        """Of the chance of a low. Nothing if there are too few lows to learn it from."""
        limit = self.task.preparation.hypo_mg_dl
        is_low = targets < limit
        if min(is_low.sum(), (~is_low).sum()) < _LEAST_READINGS_TO_CALIBRATE:
            return {}
        shares = _share_below(quantiles, forecasts, readings, limit)
        return fit_logistic(_chance_terms(shares, readings, limit), is_low)

    def _chance_of_low(
        self, arrays: Arrays, forecasts: np.ndarray, readings: np.ndarray
    ) -> np.ndarray:
        limit = self.task.preparation.hypo_mg_dl
        shares = _share_below(arrays["error_quantiles"], forecasts, readings, limit)
        if "coefficients" not in arrays:  # too few lows, or a version of an earlier release
            return shares
        return predict_logistic(arrays, _chance_terms(shares, readings, limit))

    def tune(self, unseen: Unseen) -> list[dict[str, Any]]:
        readings = np.hstack([slots["observed_mg_dl"] for slots, _ in unseen])
        forecasts = np.vstack([outputs for _, outputs in unseen]).T
        targets = np.vstack([self._targets(slots) for slots, _ in unseen]).T
        ranges, summaries = _range_of(readings), []
        for minutes, forecast, target in zip(
            self.settings.horizons_min, forecasts, targets, strict=True
        ):
            errors = target - forecast
            if not (is_known := ~np.isnan(errors)).any():
                raise UnsuitableData(f"no reading lies {minutes} minutes after another")
            by_range = [errors[is_known & (ranges == at)] for at in range(len(_RANGES_MG_DL) + 1)]
            quantiles = [
                np.quantile(
                    some if len(some) >= _LEAST_ERRORS_IN_A_RANGE else errors[is_known], _QUANTILES
                )
                for some in by_range
            ]
            summaries.append(
                {"horizon_min": minutes, "unseen_rmse": float(np.nanmean(errors**2) ** 0.5)}
            )
            arrays = {"error_quantiles": np.array(quantiles)}
            arrays |= self._calibration(
                arrays["error_quantiles"], forecast[is_known], readings[is_known], target[is_known]
            )
            self.parts[f"{minutes}_min"] = Part(summaries[-1], arrays)
        return summaries

    def rows(self, slots: pd.DataFrame, outputs: np.ndarray) -> pd.DataFrame:
        readings = slots["observed_mg_dl"].to_numpy()
        ranges, tail, frames = _range_of(readings), (1 - self.settings.interval_level) / 2, []
        for minutes, forecast in zip(self.settings.horizons_min, outputs.T, strict=True):
            lower, upper = np.zeros((2, len(slots)))
            arrays = self.parts[f"{minutes}_min"].arrays
            for at, errors in enumerate(arrays["error_quantiles"]):
                rows = ranges == at
                lower[rows], upper[rows] = np.interp([tail, 1 - tail], _QUANTILES, errors)
            frames.append(
                slots[["patient_id", "time"]].assign(
                    model=self.task.name,
                    horizon_min=minutes,
                    forecast_mg_dl=forecast,
                    lower_mg_dl=forecast + lower.clip(max=0),
                    upper_mg_dl=forecast + upper.clip(min=0),
                    probability_hypo=self._chance_of_low(arrays, forecast, readings),
                )
            )
        return pd.concat(frames, ignore_index=True)

    def decoding(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        horizons = self.settings.horizons_min
        stored = [self.parts[f"{at}_min"].arrays for at in horizons]
        calibration = {
            "ranges_from_mg_dl": _RANGES_MG_DL,
            "error_quantiles": [arrays["error_quantiles"].tolist() for arrays in stored],
            "probability_hypo": [
                {"slopes": arrays["coefficients"].tolist(), "intercept": arrays["intercept"].item()}
                if "coefficients" in arrays
                else None
                for arrays in stored
            ],
        }
        output = {"units": "mg/dL", "horizons_min": horizons}
        return {"output": output, "calibration": calibration}, ("scored_forecast",)
