"""All the tables of a round-the-clock alarm, from one patient's predictions at a time.

A day and a night model are judged as one alarm that switches between them: an alarm just before
bed can warn of a low just after. Outcomes are then split by period.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.missingness import cadence_at
from glyco_pipeline.prepare.windows import input_columns, is_beyond, label_columns
from glyco_pipeline.readers.files import POOLED_ID
from glyco_pipeline.scoring import alarm_curves, alarm_scores, alarm_verdicts, event_metrics
from glyco_pipeline.scoring.baselines import TREND_RULES, rules_first
from glyco_pipeline.scoring.outcomes import Found, OutcomeTables, judge_grid
from glyco_pipeline.scoring.timeline import Timeline, timeline_of
from glyco_pipeline.scoring.window_metrics import (
    WindowTally,
    curves_of,
    for_horizon,
    metric_rows,
    metrics_of,
    ranking_of,
)
from glyco_pipeline.settings.sections import EVENTS, MINUTES_PER_DAY, Preparation, Scoring
from glyco_pipeline.store.predictions import Predictions
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.threads import in_threads

_PERIODS = {"all": [0, 1], "day": [0], "night": [1]}  # of pairs that have the day first
_PATIENTS_FOR_CUTS = 100  # their scores say at which thresholds the trade-off curve is drawn
_SLOT_COLUMNS = (
    *("time", "observed_mg_dl", "input_mg_dl", "truth_mg_dl"),
    *("is_bridged", "is_night", "is_kept"),
)
Tables = dict[str, list[pd.DataFrame]]
Counts = dict[tuple[str, str], dict[str, pd.DataFrame]]  # by event and period, then by model


class Series(NamedTuple):
    model: str
    event: str
    is_switched: bool


def _series_in(rows: pd.DataFrame) -> dict[Series, np.ndarray]:
    """Each one's positions in one patient's rows."""
    models, events = (rows[name].astype("category").array for name in ("model", "event"))
    shape = len(models.categories), len(events.categories), 2
    codes = np.ravel_multi_index((models.codes, events.codes, rows["trained_on"] != "all"), shape)
    is_present = np.bincount(codes, minlength=np.prod(shape)) > 0
    return {
        Series(models.categories[model], events.categories[event], bool(switch)): np.flatnonzero(
            codes == code
        )
        for code, (model, event, switch) in enumerate(np.ndindex(shape))
        if is_present[code]
    }


def _places(times: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Each time's position among some sorted ones, or -1."""
    if np.array_equal(times, among):
        return np.arange(len(times))
    at = among.searchsorted(times)
    return np.where(np.append(among, np.datetime64("NaT", "us"))[at] == times, at, -1)


class _Patient:
    def __init__(self, cohort: Cohort, rows: pd.DataFrame) -> None:
        self.rows, self.slots = rows, cohort.table("slots", _SLOT_COLUMNS)
        self.times, self.series = self.slots["time"].to_numpy(), _series_in(rows)
        periods = cohort.table("periods", ["start_time", "cadence_min"])
        self.cadence_min = cadence_at(periods, self.times)

    def on_grid(self, series: Series, column: str) -> np.ndarray:
        """NaN where the series has no row."""
        rows, values = self.series[series], np.full(len(self.times) + 1, np.nan)
        at = _places(self.rows["time"].to_numpy()[rows], self.times)
        values[at] = self.rows[column].to_numpy()[rows]
        return values[:-1]


@dataclass
class _Judged:
    """One series of one patient. Pairs are of day and night."""

    found: Found
    slots: np.ndarray
    minutes: np.ndarray  # that those slots stand for
    windows: dict[int, list[WindowTally]]  # by horizon
    metrics: dict[str, dict[str, float]]  # by period, at the longest horizon


class _Swept(NamedTuple):
    """One event of one patient, for the study's own model."""

    own: np.ndarray
    trend: np.ndarray
    episodes: int
    days: float
    reliability: np.ndarray
    trend_by_margin: np.ndarray


@dataclass
class _Gathered:
    """One series of everybody so far."""

    outcomes: OutcomeTables = field(default_factory=OutcomeTables)
    slots: dict[str, np.ndarray] = field(default_factory=dict)
    minutes: dict[str, np.ndarray] = field(default_factory=dict)
    windows: dict[int, list[WindowTally]] = field(default_factory=dict)
    metrics: dict[str, dict[str, dict[str, float]]] = field(
        default_factory=lambda: defaultdict(dict)
    )

    def add(self, patient: str, times: np.ndarray, is_night: np.ndarray, judged: _Judged) -> None:
        self.outcomes.add(patient, times, is_night, judged.found)
        self.slots[patient], self.minutes[patient] = judged.slots, judged.minutes
        for period, metrics in judged.metrics.items():
            self.metrics[period][patient] = metrics
        for minutes, pair in judged.windows.items():
            if self.windows.setdefault(minutes, pair) is not pair:
                for total, part in zip(self.windows[minutes], pair, strict=True):
                    total.add(part)


@dataclass(frozen=True)
class AlarmEvaluation:
    name: str  # of the study's own model
    predictions: Predictions
    cohort: Cohort
    preparation: Preparation
    rules: Scoring
    seed: int

    @cached_property
    def _horizons(self) -> list[int]:
        *shorter, longest = self.preparation.horizons_min
        columns = self.predictions.columns
        return [*(at for at in shorter if f"probability_{at}_min" in columns), longest]

    def _label(self, event: str, minutes: int) -> str:
        return label_columns(event, self.preparation)[self.preparation.horizons_min.index(minutes)]

    def _read(self, patient: str, columns: list[str]) -> _Patient:
        return _Patient(self.cohort.only([patient]), self.predictions.of(patient, columns))

    def _own_line(self, patient: _Patient, event: str) -> tuple[Timeline, np.ndarray]:
        score = patient.on_grid(Series(self.name, event, False), "score")
        line = timeline_of(patient.slots, event, self.preparation, self.rules, ~np.isnan(score))
        return line, score

    def _own_cuts(self) -> dict[str, list[float]]:
        lines: dict[str, list[tuple[Timeline, np.ndarray]]] = defaultdict(list)
        for name in self.predictions.patients:
            if lines and min(map(len, lines.values())) >= _PATIENTS_FOR_CUTS:
                break
            patient = self._read(name, ["time", "model", "event", "trained_on", "score"])
            for event in (e for e in EVENTS if Series(self.name, e, False) in patient.series):
                if len(lines[event]) < _PATIENTS_FOR_CUTS:
                    lines[event].append(self._own_line(patient, event))
        return {
            event: alarm_curves.model_cuts(*map(list, zip(*lines[event], strict=True)))
            for event in sorted(lines)
        }

    def _sweep(self, patient: _Patient, event: str, cuts: list[float]) -> _Swept:
        (line, score), own = self._own_line(patient, event), Series(self.name, event, False)
        trend = patient.on_grid(Series("trend", event, False), "score")
        return _Swept(
            alarm_curves.sweep([line], [score], cuts)[0],
            alarm_curves.sweep([line], [trend], alarm_curves.TREND_CUTS)[0],
            len(line.starts),
            patient.cadence_min[~np.isnan(score)].sum() / MINUTES_PER_DAY,
            alarm_curves.reliability_sums(line, patient.on_grid(own, "probability")),
            alarm_verdicts.trend_by_margin(patient.slots, line, event, self.preparation),
        )

    def _judge(self, name: str, patient: _Patient) -> dict[Series, _Judged]:
        latest = input_columns(self.preparation)[-1]
        labels = [self._label(event, at) for event in EVENTS for at in self._horizons]
        windows = self.cohort.only([name]).table("windows", ["time", "is_night", latest, *labels])
        label_of = {label: windows[label].to_numpy(float, na_value=np.nan) for label in labels}
        window_times, is_night, readings = (
            windows[column].to_numpy() for column in ("time", "is_night", latest)
        )
        slot_of, truth = patient.times.searchsorted(window_times), patient.slots["truth_mg_dl"]
        times, decisions = (patient.rows[column].to_numpy() for column in ("time", "decision"))
        by_horizon = {
            minutes: [ahead[column].to_numpy() for column in ("score", "probability", "decision")]
            for minutes in self._horizons
            for ahead in [for_horizon(patient.rows, minutes)]
        }
        judged = {}
        for series, rows in patient.series.items():
            at = _places(times[rows], window_times)
            if not len(rows := rows[at >= 0]):
                continue
            at, (is_predicted, is_on) = at[at >= 0], np.zeros((2, len(truth)), bool)
            is_predicted[slot_of[at]], is_on[slot_of[at]] = True, decisions[rows]
            found = judge_grid(
                truth.to_numpy(), is_predicted, is_on, series.event, self.preparation, self.rules
            )
            is_in_range, tallies = ~is_beyond(readings[at], series.event, self.preparation), {}
            for minutes, columns in by_horizon.items():
                label = label_of[self._label(series.event, minutes)][at]
                tallies[minutes] = [
                    WindowTally(
                        label[chosen] > 0,
                        is_in_range[chosen],
                        *(column[rows[chosen]] for column in columns),
                    )
                    for night in (False, True)
                    for chosen in [(is_night[at] == night) & ~np.isnan(label)]
                ]
            metrics = {
                period: metrics_of(some)
                for period, parts in _PERIODS.items()
                if any(some := [tallies[self._horizons[-1]][part] for part in parts])
            }
            judged[series] = _Judged(
                found,
                slots=np.bincount(is_night[at], minlength=2),
                minutes=np.bincount(is_night[at], patient.cadence_min[slot_of[at]], minlength=2),
                windows=tallies,
                metrics=metrics,
            )
        return judged

    def tables(self) -> dict[str, pd.DataFrame]:
        cuts, columns = self._own_cuts(), [c for c in self.predictions.columns if c != "patient_id"]

        def work(name: str) -> tuple[str, pd.DataFrame, dict[Series, _Judged], dict[str, _Swept]]:
            patient = self._read(name, columns)
            events = [event for event in cuts if Series(self.name, event, False) in patient.series]
            swept = {event: self._sweep(patient, event, cuts[event]) for event in events}
            return name, patient.slots, self._judge(name, patient), swept

        gathered: dict[Series, _Gathered] = defaultdict(_Gathered)
        sweeps: dict[str, dict[str, _Swept]] = {event: {} for event in cuts}
        for name, slots, judged, swept in in_threads(work, self.predictions.patients):
            times, is_night = (slots[column].to_numpy() for column in ("time", "is_night"))
            for series, part in judged.items():
                gathered[series].add(name, times, is_night, part)
            for event, sweep in swept.items():
                sweeps[event][name] = sweep

        tables: Tables = defaultdict(list)
        counted: Counts = defaultdict(dict)
        lows = {}
        for series in sorted(sorted(gathered), key=rules_first):
            episodes = self._add_series(tables, series, gathered.pop(series), counted)
            if series.event == "hypo" and not series.is_switched and len(episodes):
                lows[series.model] = episodes
        for event, swept in sweeps.items():
            self._add_curves(tables, event, cuts[event], swept)
        for model, episodes in lows.items():
            severe = alarm_curves.severe_lows(episodes, self._patients, self.rules, self.seed)
            tables["metrics"].append(severe.assign(model=model, event="hypo", **self._main))
        return alarm_scores.gather(tables) | {"verdicts": self._verdicts(counted, sweeps)}

    def _verdicts(self, counted: Counts, sweeps: dict[str, dict[str, _Swept]]) -> pd.DataFrame:
        rows, groups = [], self.cohort.groups()
        for event in EVENTS:
            of_models = {
                model: event_metrics.three_counts(theirs, self.rules)
                for model, theirs in counted[event, "all"].items()
            }
            by_margin = {name: of.trend_by_margin for name, of in sweeps.get(event, {}).items()}
            rows += alarm_verdicts.verdict_rows(
                of_models, {self.name: by_margin}, event, self._horizons[-1], groups
            )
        return pd.DataFrame(rows)

    @cached_property
    def _patients(self) -> list[str]:
        """Also those without a prediction."""
        return sorted(self.cohort.patients)

    @property
    def _main(self) -> dict[str, object]:
        return {"trained_on": "all", "period": "all", "horizon_min": self._horizons[-1]}

    def _add_series(
        self, tables: Tables, series: Series, gathered: _Gathered, counted: Counts
    ) -> pd.DataFrame:
        """Returns its episodes."""
        (model, event, is_switched), outcomes = series, gathered.outcomes.tables()
        for name, rows in outcomes.items():
            source = np.where(rows["is_night"], "night", "day") if is_switched else "all"
            tables[name].append(rows.assign(model=model, event=event, trained_on=source))
        slots, slot_minutes = (
            pd.DataFrame.from_dict(by_patient, "index").reindex(self._patients, fill_value=0)
            for by_patient in (gathered.slots, gathered.minutes)
        )
        for tally in (tally for pair in gathered.windows.values() for tally in pair):
            tally.settle()

        for period, parts in _PERIODS.items():
            if (is_switched and period == "all") or not (
                predicted := slots[parts].sum(axis=1)
            ).any():
                continue
            key = {"model": model, "event": event, "period": period}
            key["trained_on"] = period if is_switched else "all"
            within = {name: rows[rows["is_night"].isin(parts)] for name, rows in outcomes.items()}
            days = slot_minutes[parts].sum(axis=1) / MINUTES_PER_DAY
            counts = event_metrics.count_outcomes(within, predicted, days, self.rules)
            rivals = {k: v for k, v in counted[event, period].items() if k in TREND_RULES}
            scores = alarm_scores.event_rows(within, counts, rivals, self.rules, self.seed)
            tables["metrics"].append(scores.assign(horizon_min=self._horizons[-1], **key))
            if not is_switched:
                counted[event, period][model] = counts

            for minutes in self._horizons:
                pooled = [gathered.windows[minutes][part] for part in parts]
                if minutes == self._horizons[-1]:
                    by_patient = {POOLED_ID: metrics_of(pooled)} | gathered.metrics[period]
                else:
                    by_patient = {POOLED_ID: ranking_of(pooled)}
                tables["metrics"].append(metric_rows(by_patient).assign(horizon_min=minutes, **key))
            if period == "all":
                tables["precision_recall"].append(curves_of(pooled).assign(**key))
        return outcomes["episodes"]

    def _add_curves(
        self, tables: Tables, event: str, cuts: list[float], swept: dict[str, _Swept]
    ) -> None:
        nothing = _Swept(*(0 * part for part in next(iter(swept.values()))))  # type: ignore[arg-type]
        by_patient = (swept.get(patient, nothing) for patient in self._patients)
        own, trend, episodes, days, reliability, _ = map(np.array, zip(*by_patient, strict=True))
        for model, counts, at in (
            (self.name, own, cuts),
            ("trend", trend, alarm_curves.TREND_CUTS),
        ):
            curve = alarm_curves.trade_off(counts, at, episodes.sum(), days.sum())
            tables["trade_off"].append(curve.assign(model=model, event=event))
        matched = alarm_curves.recall_at_trend_rate(own, trend, episodes, self.rules, self.seed)
        tables["metrics"].append(matched.assign(model=self.name, event=event, **self._main))
        bins = alarm_curves.reliability_bins(reliability.sum(axis=0))
        tables["reliability"].append(bins.assign(event=event))
