"""The sections of the settings that every study shares."""

import time
from datetime import datetime
from typing import Annotated, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

SLOT_MIN = 5
MINUTES_PER_DAY = 24 * 60
SLOTS_PER_DAY = MINUTES_PER_DAY // SLOT_MIN
EVENTS = ("hypo", "hyper")


def _check_horizons(minutes: list[int]) -> list[int]:
    if not minutes or any(ahead % SLOT_MIN or not 0 < ahead <= 480 for ahead in minutes):
        raise ValueError("give one or more multiples of 5, up to 480")
    return sorted(set(minutes))


Clock = Annotated[str, Field(pattern=r"^([01]\d|2[0-3]):[0-5]\d$")]
Count = Annotated[int, Field(ge=1)]
Dropout = Annotated[float, Field(ge=0, le=0.9)]
Horizons = Annotated[list[int], AfterValidator(_check_horizons)]


class Section(BaseModel):
    """A table of the TOML file. A misspelt key is an error, never ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Preparation(Section):
    """From readings to slots, periods and windows."""

    max_missing_fraction: float = Field(
        default=0.33, ge=0, le=1, description="A day or night that lacks more is dropped."
    )
    fill_slots: int = Field(
        default=1, ge=0, le=6, description="Slots interpolated in from each side of a gap."
    )
    window_slots: int = Field(default=6, ge=4, le=48, description="Slots in a model's input.")
    horizon_slots: int = Field(default=6, ge=1, le=24, description="Slots a label looks ahead.")
    hypo_mg_dl: int = Field(default=70, ge=40, le=400, description="A low is below this.")
    hyper_mg_dl: int = Field(default=180, ge=40, le=400, description="A high is above this.")
    sleep_join_min: int = Field(
        default=60, ge=0, description="Sleep intervals at most this far apart are joined."
    )
    sleep_min_hours: float = Field(default=3, gt=0, description="Shortest block that is a night.")
    sleep_max_hours: float = Field(
        default=16, gt=0, le=24, description="Longest block that is a night."
    )
    night_midpoint_from: Clock = Field(
        default="20:00", description="Earliest midpoint of a night's sleep."
    )
    night_midpoint_until: Clock = Field(
        default="10:00", description="A night's midpoint lies before this."
    )
    default_night_start: Clock = Field(
        default="22:00", description="Onset of a night without sleep data."
    )
    default_night_end: Clock = Field(
        default="06:00", description="End of a night without sleep data."
    )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.hypo_mg_dl >= self.hyper_mg_dl:
            raise ValueError("hypo_mg_dl must be below hyper_mg_dl")
        if self.sleep_min_hours > self.sleep_max_hours:
            raise ValueError("sleep_min_hours must not exceed sleep_max_hours")
        if self.default_night_start == self.default_night_end:
            raise ValueError("default_night_start and default_night_end must differ")
        return self

    def limit(self, event: str) -> int:
        return {"hypo": self.hypo_mg_dl, "hyper": self.hyper_mg_dl}[event]

    @property
    def horizons_min(self) -> list[int]:
        return [SLOT_MIN * step for step in range(1, self.horizon_slots + 1)]


class Folds(Section):
    """How patients are held out."""

    leave_one_out_up_to: int = Field(
        default=20, ge=0, description="Up to this many patients, each is a fold."
    )
    count: int = Field(default=10, ge=2, description="Folds, grouped by patient, above that.")


class Training(Section):
    """What bounds the memory of training."""

    max_windows: int = Field(
        default=1_000_000,
        ge=1,
        description="Above this, a model trains on a sample of rows or of patients.",
    )


class Scoring(Section):
    """The published and the early-warning score."""

    run_slots: int = Field(default=3, ge=1, description="Consecutive slots that make an event.")
    match_early_slots: int = Field(
        default=3, ge=1, description="Published score: a match is less early than this."
    )
    match_late_slots: int = Field(
        default=6, ge=1, description="Published score: a match is less late than this."
    )
    snooze_slots: int = Field(default=6, ge=0, description="Silent slots after an alarm.")
    min_lead_slots: int = Field(default=3, ge=1, description="Least notice that is a warning.")
    max_lead_slots: int = Field(default=9, ge=1, description="Most notice that is a warning.")
    false_alarm_truth_slots: int = Field(
        default=5, ge=0, description="Truth slots after an alarm needed to call it false."
    )
    bootstrap_samples: int = Field(
        default=2000, ge=100, le=100_000, description="Resamples of patients for the intervals."
    )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if max(self.min_lead_slots, self.false_alarm_truth_slots) > self.max_lead_slots:
            raise ValueError(
                "min_lead_slots and false_alarm_truth_slots must not exceed max_lead_slots"
            )
        return self


class Promotion(Section):
    """When a new production model replaces the current one."""

    reserve_fraction: float = Field(
        default=0.2, gt=0, le=0.5, description="Last share of each recording kept out of training."
    )
    tolerance: float = Field(
        default=0, ge=0, description="A loss on a count, in its own unit, that is forgiven."
    )


class Reports(Section):
    """How the pages look. Changing this redraws them, and trains and scores nothing."""

    glucose_unit: Literal["mg/dL", "mmol/L"] = Field(
        default="mg/dL",
        description="Or mmol/L. On the pages only: settings, CSV and Parquet stay in mg/dL.",
    )

    def for_stamp(self) -> dict[str, dict[str, str]]:
        """Nothing for the defaults, so that a page from before a setting existed stays current."""
        chosen = self.model_dump(exclude_defaults=True)
        return {"reports": chosen} if chosen else {}


def _next_time(cron: str, zone: str) -> datetime:
    from dagster._utils.schedules import schedule_execution_time_iterator

    return next(schedule_execution_time_iterator(time.time(), cron, zone))


def can_be_scheduled(cron: str) -> bool:
    """By Dagster's own check, and its search for the next time: 31 April passes the first."""
    from dagster._utils.schedules import is_valid_cron_string

    try:
        return is_valid_cron_string(cron) and bool(_next_time(cron, "UTC"))
    except ValueError:
        return False


class Service(Section):
    """The sensor, the schedule and the drift check of `glyco ui`."""

    retrain_cron: str = Field(default="0 3 * * 0", description="When to retrain, in cron syntax.")
    time_zone: str = Field(default="UTC", description="The time zone of retrain_cron.")
    poll_seconds: int = Field(default=30, ge=1, description="How often the raw folder is checked.")
    settle_seconds: int = Field(
        default=60, ge=0, description="Files must be unchanged this long before they are read."
    )
    max_drift: float = Field(
        default=0.25, gt=0, description="Population stability index above which the check warns."
    )
    report_port: int = Field(
        default=3001, ge=1, le=65535, description="Loopback port on which reports are served."
    )

    @field_validator("retrain_cron")
    @classmethod
    def _check_cron(cls, schedule: str) -> str:
        # Checked now: a schedule that Dagster rejects would stop every asset from loading.
        if not can_be_scheduled(schedule):
            raise ValueError(
                f"{schedule!r} is not a cron schedule of real dates, such as '0 3 * * 0'"
            )
        return schedule

    @field_validator("time_zone")
    @classmethod
    def _check_time_zone(cls, zone: str) -> str:
        if zone not in available_timezones():
            raise ValueError(f"{zone!r} is not a time zone, such as Europe/Berlin")
        return zone

    def next_retraining(self) -> datetime:
        return _next_time(self.retrain_cron, self.time_zone)


class Cluster(Section):
    """Where the steps of `glyco run` and of the `run_pipeline` job are executed."""

    executor: Literal["embedded", "celery"] = Field(
        default="embedded", description="In this process, or on the workers of `glyco worker`."
    )
    parallel_runs: int = Field(
        default=8, ge=1, le=256, description="Patients or folds handed to the workers at a time."
    )
    worker_timeout_seconds: int = Field(
        default=60, ge=5, description="A worker that is silent this long counts as lost."
    )
    attempts: int = Field(default=3, ge=1, description="Tries of a run whose worker is lost.")

    @property
    def is_chosen(self) -> bool:
        return self.executor == "celery"


class StudySection(Section):
    validation_fraction: float = Field(
        default=0.3, gt=0, lt=1, description="Last share in time of each training patient."
    )


class TimeSplitSection(Section):
    test_days: float = Field(
        default=10, gt=0, description="The last days, scored where there is no testing file."
    )


class NetworkSection(StudySection):
    """What every study with a network on glucose windows can set. The defaults are `fast`."""

    dropout: float = Field(default=0.2, ge=0, le=0.9, description="The dropout rate.")
    scaling: Literal["distance_and_change", "min_max"] = Field(
        default="distance_and_change", description="How mg/dL becomes network input."
    )
    learning_rate: float = Field(default=0.01, gt=0, description="Adam's step size.")
    batch_size: int = Field(default=256, ge=1, description="Windows in a training step.")
    max_epochs: int = Field(default=12, ge=1, description="Most passes over the training windows.")
    patience: int = Field(default=5, ge=1, description="Epochs without a gain before stopping.")
    far_from_limit_mg_dl: float = Field(
        default=40, ge=0, description="A reading farther than this from the limit is far."
    )
    far_window_fraction: float = Field(
        default=0.15, gt=0, le=1, description="Share of uneventful far windows drawn each epoch."
    )


class NightSection(StudySection):
    night_start: Clock
    night_end: Clock

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if self.night_start == self.night_end:
            raise ValueError("night_start and night_end must differ")
        return self


class Simulation(Section):
    """What the physiological models need to know of a night."""

    bedtime: Clock = Field(default="20:00", description="When the night's risk is predicted.")
    night_hours: int = Field(default=12, ge=1, le=16, description="How long the night then lasts.")
    warm_up_hours: int = Field(
        default=0, ge=0, le=24, description="The signalling model starts this long before bedtime."
    )
    default_weight_kg: float = Field(
        default=75, ge=5, le=400, description="For a patient whose weight no file gives."
    )
    assumed_basal_u_per_kg_h: float = Field(
        default=0.01, ge=0, le=0.1, description="For a day before any basal rate was recorded."
    )

    @field_validator("bedtime")
    @classmethod
    def _check_on_grid(cls, clock: str) -> str:
        if int(clock[3:]) % SLOT_MIN:
            raise ValueError("give a 5-minute mark, such as 20:00")
        return clock

    @property
    def night_slots(self) -> int:
        return self.night_hours * 60 // SLOT_MIN
