"""The tables and figures of Yang et al. 2020, for the report of the `forecast` study."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from glyco_pipeline.models.multi_scale_lstm import VARIABLES
from glyco_pipeline.prepare import scale_windows
from glyco_pipeline.prepare.causal_fill import fill_causally
from glyco_pipeline.reports import forecast_figures
from glyco_pipeline.reports.blocks import Block, Evidence, Figure, Table, Text, number
from glyco_pipeline.reports.forecast_sections import scores_at
from glyco_pipeline.scoring.forecast_errors import delay_min
from glyco_pipeline.tasks.base import Chapter
from glyco_pipeline.tasks.forecast import PersonalForecastTask

# The paper's Table 5: test points, then RMSE and MAE at 30 and at 60 minutes.
_PAPER = {
    "540": (2884, 20.996, 15.244, 38.219, 28.675),
    "544": (2704, 16.687, 11.679, 27.424, 19.522),
    "552": (2352, 16.918, 12.726, 30.109, 23.340),
    "567": (2377, 21.934, 14.698, 37.155, 27.324),
    "584": (2653, 21.881, 15.417, 33.913, 25.362),
    "596": (2731, 15.871, 11.258, 25.358, 18.777),
}
_PAPER_MEAN = (np.nan, 19.048, 13.503, 32.029, 23.833)
_PAPER_SD = {
    "540": (0.062, 0.051, 0.029, 0.017),
    "544": (0.025, 0.014, 0.100, 0.030),
    "552": (0.064, 0.058, 0.185, 0.320),
    "567": (0.039, 0.027, 0.369, 0.377),
    "584": (0.142, 0.127, 0.026, 0.091),
    "596": (0.035, 0.041, 0.227, 0.137),
}
_PAPER_MEAN_SD = (0.061, 0.053, 0.156, 0.162)
_AROUND_A_GAP = pd.Timedelta(hours=3)
_PAPER_COLUMNS = ("RMSE, 30 min", "MAE, 30 min", "RMSE, 60 min", "MAE, 60 min")


def _table_5(evidence: Evidence, horizons: list[int], patients: list[str], runs: int) -> Table:
    each_run = {
        minutes: [
            scores_at(evidence, f"{evidence.study}:run_{run + 1}", minutes) for run in range(runs)
        ]
        for minutes in horizons
    }

    def ours(title: str, members: list[str]) -> dict[str, str]:
        first = each_run[horizons[0]][0]
        readings = first.value("readings", members[0]) if len(members) == 1 else np.nan
        cells = {"Patient": title, "Readings": number(readings, ",.0f")}
        for minutes, scores in each_run.items():
            for metric in ("rmse", "mae"):
                values = pd.DataFrame([[run.value(metric, p) for p in members] for run in scores])
                spread = f" ± {values.std().mean():.3f}" if runs > 1 else ""
                cells[f"{metric.upper()}, {minutes} min"] = number(values.mean().mean()) + spread
        return cells

    rows: list[dict[str, str]] = []
    muted = set()

    def add_theirs(title: str, figures: tuple[float, ...], spreads: tuple[float, ...]) -> None:
        convert = evidence.unit.convert
        printed = {
            name: f"{convert(mean):.3f} ± {convert(spread):.3f}"
            for name, mean, spread in zip(_PAPER_COLUMNS, figures[1:], spreads, strict=True)
        }
        cells = {name: printed.get(name, number(np.nan)) for name in rows[0]}
        muted.add(len(rows))
        rows.append(cells | {"Patient": title, "Readings": number(figures[0], ",.0f")})

    for patient in patients:
        rows.append(ours(patient, [patient]))
        if patient in _PAPER:
            add_theirs(f"The paper's {patient}", _PAPER[patient], _PAPER_SD[patient])
    rows.append(ours("Mean", patients))
    if set(_PAPER) < set(patients):
        rows.append(ours("Mean of the paper's six", list(_PAPER)))
    add_theirs("The paper's mean, on OhioT1DM", _PAPER_MEAN, _PAPER_MEAN_SD)
    caption = f"The paper's Table 5: mean and SD of {runs} independent run(s), in {evidence.unit}."
    return Table(caption, rows, key="table_5", muted=frozenset(muted))


def _tables_1_to_4(settings: scale_windows.Settings, horizons: list[int]) -> Table:
    def listed(values: Iterable[object]) -> str:
        return ", ".join(map(str, values))

    def lags(minutes: int) -> str:
        steps = scale_windows.window_lengths(minutes, settings)
        return "; ".join(listed(steps[at::VARIABLES][::-1]) for at in range(VARIABLES))

    paper_lags = {
        30: "7, 7, 7; 8, 16, 24; 8, 16, 24; 8, 16, 24",
        60: "9, 9, 9; 12, 24, 36; 12, 24, 36; 10, 20, 30",
    }
    coefficients = "glucose and time / 100, basal / 12, bolus / 1, meal / 10"
    scaling = {"coefficients": coefficients, "change": "levels, changes, and the clock as a circle"}
    units = (f"{scale_windows.window_lengths(at, settings)[0]} at {at} min" for at in horizons)
    items = [
        (1, "Scaling", scaling[settings.scaling], coefficients),
        *(
            (2, f"Steps at {at} min", lags(at), theirs)
            for at in horizons
            for theirs in [paper_lags.get(at, number(np.nan))]
        ),
        (2, "Slots in a step of doses", "1, 2, 3" if settings.pools_doses else 1, 1),
        (3, "Units of a window's LSTM", listed(units), "7 at 30 min, 9 at 60 min"),
        (3, "Units of the fusion LSTM", settings.fusion_units, 256),
        (3, "Dense units", listed([*settings.dense_units, 1]), "256, 64, 1"),
        (3, "Dropout", listed(settings.dropouts), "0.2, 0.1"),
        (4, "Batch size", settings.batch_size, 1024),
        (4, "Optimizer and loss", "Adam, RMSE", "Adam, RMSE"),
        (4, "First learning rate", settings.learning_rate, 0.0001),
        (4, "Factor on it after each epoch", f"{settings.rate_decay:g}", 1),
        (4, "Patience", f"{settings.patience}, within {settings.max_epochs:,} epochs", 300),
    ]
    columns = ("Table", "Item", "This run", "The paper")
    rows = [dict(zip(columns, map(str, item), strict=True)) for item in items]
    caption = "The paper's Tables 1 to 4. Steps are of glucose; basal; boluses; meals."
    return Table(caption, rows, len(columns), key="tables_1_to_4")


def _gap(evidence: Evidence, forecasts: pd.DataFrame, long_gap: int) -> Block:
    """Figures 3 and 6, at the first long gap after which a reading was forecast."""
    forecasts = forecasts[forecasts["horizon_min"] == forecasts["horizon_min"].min()]
    if (resumed := forecasts[forecasts["method"] == "remain"]).empty:
        return Text("The paper's Figures 3 and 6 show a long gap, and the scored days have none.")
    patient, end, minutes = resumed[["patient_id", "time", "horizon_min"]].iloc[0]
    slots = evidence.cohort.only([patient]).table("slots")
    slots = slots.loc[slots["observed_mg_dl"].first_valid_index() :]
    filled = fill_causally(slots["observed_mg_dl"].to_numpy(), long_gap).behind
    slots = slots.assign(filled_mg_dl=np.where(slots["observed_mg_dl"].isna(), filled, np.nan))
    slots, own = (
        rows[(rows["time"] - end).abs() <= _AROUND_A_GAP]
        for rows in (slots, forecasts[forecasts["patient_id"] == patient])
    )
    caption = (
        f"The paper's Figures 3 and 6: the three ways to forecast, around a gap of {patient}. "
        f"Forecasts made {minutes} minutes before are drawn at the time they are for."
    )
    return Figure(caption, forecast_figures.around_gap(slots, own, end, evidence.unit), "gap")


def _delays(evidence: Evidence, forecasts: pd.DataFrame) -> Text:
    readings = evidence.cohort.only(evidence.scored_patients).table("glucose")
    delays = [
        f"{delay_min(rows, readings)} of {minutes} minutes"
        for minutes, rows in forecasts.groupby("horizon_min")
    ]
    return Text(
        "The paper notes that its curve lags. Ours fits the readings best when moved back by "
        f"{', and by '.join(delays)}. Repeating the last reading lags by the whole horizon."
    )


def chapter(task: PersonalForecastTask, evidence: Evidence) -> Chapter:
    settings, rows = task.settings, evidence.predictions
    forecasts = rows[rows["model"] == task.name]
    patients, horizons = (sorted(forecasts[key].unique()) for key in ("patient_id", "horizon_min"))
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    method = Text(
        "After Yang et al. 2020. Each patient and horizon has its own networks, of up to "
        f"{models['parameters'].max():,} parameters, trained on a median of "
        f"{models['training_windows'].median():,.0f} of that patient's earlier windows. They see "
        f"{', '.join(['glucose', *settings.streams])} and the time of day. The forecast is the "
        f"mean of {settings.runs} run(s). Basal is shown {settings.basal_delay_min} minutes late; "
        "some exports stamp an hour's delivery at its start. Training ran for "
        f"{models['epochs'].min():,} to {models['epochs'].max():,} epochs. The Gaussian process "
        f"clipped {models.groupby('for')['clipped_readings'].max().sum():,} of the training days' "
        "readings as outliers."
    )
    scoring = Text(
        f"Every testing reading after the first {settings.unscored_readings} is scored, in dropped "
        "periods too, and no gap is filled from a later reading than the forecast's. Persistence "
        "repeats the last reading. Ridge regression sees the last hour of glucose, and shares the "
        "network's fallbacks."
    )
    spread = Text(
        "The intervals and the chance of a low are not in the paper. Small networks learn them "
        "from the forecast and the patient's past glucose. The intervals are calibrated in each "
        "range of current glucose, and sized on the validation days. Both then correct themselves "
        "by the forecasts whose outcome is already known."
    )
    cohorts = Text(
        "The paper's figures are from six people of OhioT1DM. Unless these are the same, the "
        "cohorts differ, and only the baselines are a fair comparison."
    )
    beside: list[Block] = [
        cohorts,
        _table_5(evidence, horizons, patients, settings.runs),
        _tables_1_to_4(settings, horizons),
        _gap(evidence, forecasts, settings.long_gap_slots),
        _delays(evidence, forecasts),
    ]
    return Chapter("Glucose forecasts", [method, scoring, spread], {"Beside the paper": beside})
