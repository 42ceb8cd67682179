"""What `night_attention` asks: its settings, and the scores that only it has."""

import numpy as np
import pandas as pd
from pydantic import Field

from glyco_pipeline.prepare.night_windows import NightWindowing
from glyco_pipeline.scoring.alarm_scores import gather
from glyco_pipeline.scoring.by_patient import pooled_rows
from glyco_pipeline.scoring.night_statistics import (
    compare_nights,
    describe_nights,
    forecast_errors,
    night_profile,
)
from glyco_pipeline.scoring.window_metrics import at_horizon, window_metrics
from glyco_pipeline.settings.sections import (
    Clock,
    Horizons,
    NetworkSection,
    NightSection,
    Preparation,
)
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.tasks.base import Tables
from glyco_pipeline.tasks.night_alarm import NightAlarmTask

NAME = "night_attention"
FINE_TUNED, LATER_NIGHTS, GAIN = f"{NAME}:fine_tuned", ":later_nights", "_gain_over_population"
FITTED_BASELINES = ("logistic", "autoregressive")


class NightAttention(NightSection, NetworkSection):
    """The attention networks. What is left unset follows the profile."""

    night_start: Clock = Field(default="22:00", description="First prediction of a night.")
    night_end: Clock = Field(default="06:00", description="Predictions stop before this.")
    horizons_min: Horizons = Field(
        default=list(range(30, 121, 10)), description="How far labels look ahead."
    )
    window_slots: int = Field(default=12, ge=3, le=48, description="Slots in the network's input.")
    impute: bool = Field(
        default=False,
        description="Interpolate inputs that are missing, or outside 40 to 400 mg/dL.",
    )
    filters: int = Field(default=16, ge=1, description="Filters of the convolution.")
    units: int = Field(default=16, ge=1, description="Width of each LSTM.")
    depth: int = Field(default=2, ge=1, le=4, description="LSTMs in the stack.")
    fine_tuning_fraction: float = Field(
        default=0.5, gt=0, lt=1, description="First share of a patient's nights to fine-tune on."
    )
    fine_tuning_rate: float = Field(default=0.001, gt=0, description="Adam's step size for that.")

    def windowing(self, preparation: Preparation) -> NightWindowing:
        return NightWindowing(
            *(self.night_start, self.night_end, self.window_slots, self.horizons_min),
            preparation.hypo_mg_dl,
            impute=self.impute,
        )


# The paper gives no batch size, epochs or learning rate: these are usual ones.
PUBLISHED = {
    "impute": True,
    "filters": 256,
    "units": 128,
    "scaling": "min_max",
    "learning_rate": 0.001,
    "fine_tuning_rate": 0.0001,
    "batch_size": 64,
    "max_epochs": 50,
    "far_window_fraction": 1.0,
}


class NightsWithFineTuning(NightAlarmTask):
    alarm_rests_on = "the network's log odds"
    paper_part_in_alarm = "gives one of four inputs"

    @property
    def paper_model(self) -> str:
        return "the paper's network"

    @property
    def forecast_min(self) -> list[int]:
        """The horizons at which glucose itself is forecast, for the paper's error figures."""
        horizons = self.windowing.horizons_min
        return sorted({horizons[0], horizons[-1]})

    def _gains(self, predictions: pd.DataFrame, cohort: Cohort) -> list[pd.DataFrame]:
        """Fine-tuned minus population AUC, with intervals from the same resamples of patients."""
        windows, windowing = self.samples(cohort), self.windowing
        pair = [
            predictions[predictions["model"] == model].merge(windows, on=["patient_id", "time"])
            for model in (FINE_TUNED, NAME + LATER_NIGHTS)
        ]
        patients = sorted(pair[0]["patient_id"].unique())
        key = {"model": FINE_TUNED, "event": "hypo", "trained_on": "night", "period": "night"}

        def aucs(rows: pd.DataFrame) -> pd.DataFrame:
            resampled = self.auc_resamples(rows, patients)
            pooled = pd.DataFrame([window_metrics(rows)])[resampled.columns]
            return pd.concat([pooled, resampled], ignore_index=True).add_suffix(GAIN)

        gains = []
        for minutes, label in zip(windowing.horizons_min, windowing.labels, strict=True):
            if patients:
                tuned, population = (aucs(at_horizon(rows, minutes, label)) for rows in pair)
                gains.append(pooled_rows(tuned - population).assign(horizon_min=minutes, **key))
        return gains

    def evaluate(self, predictions: pd.DataFrame, cohort: Cohort) -> Tables:
        if not predictions.empty:  # the rivals again, on just the slots of fine-tuning
            predictions = predictions.drop(columns=predictions.filter(like="attention_").columns)
            later = predictions.loc[predictions["model"] == FINE_TUNED, ["patient_id", "time"]]
            rivals = predictions[predictions["model"].isin([NAME, "trend"])].merge(later)
            rivals["model"] += LATER_NIGHTS
            rivals["threshold"] = np.nan  # like the fine-tuned network, by the paper's threshold
            predictions = pd.concat([predictions, rivals], ignore_index=True)
        is_forecast = predictions.columns.str.contains("forecast_")
        tables = super().evaluate(predictions.loc[:, ~is_forecast], cohort)
        tables |= gather({"metrics": [tables["metrics"], *self._gains(predictions, cohort)]})
        slots = cohort.table("slots")
        nights = describe_nights(slots, self.windowing, self.preparation.max_missing_fraction)
        forecasts = predictions[predictions["model"] == "autoregressive"]
        return tables | {
            "nights": nights,
            "night_tests": compare_nights(nights),
            "night_profile": night_profile(slots, nights, self.windowing),
            "forecast_errors": forecast_errors(forecasts, slots, self.forecast_min),
        }
