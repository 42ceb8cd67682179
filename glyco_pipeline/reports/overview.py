"""The page that sets all of a home's studies side by side, on the same slots and episodes."""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations

import pandas as pd

from glyco_pipeline.prepare.missingness import days_of
from glyco_pipeline.reports.alarm_verdict import count_cells, difference_cells
from glyco_pipeline.reports.blocks import Block, Scores, Table, Text
from glyco_pipeline.reports.forecast_sections import in_unit
from glyco_pipeline.reports.units import GlucoseUnit
from glyco_pipeline.scoring import alarm_scores
from glyco_pipeline.scoring.alarm_scores import Outcomes
from glyco_pipeline.scoring.alarm_verdicts import compare_alarms
from glyco_pipeline.scoring.baselines import TREND_RULES
from glyco_pipeline.scoring.event_metrics import count_outcomes, three_counts
from glyco_pipeline.scoring.forecast_errors import BASELINES, MEAN, against_readings, error_rows
from glyco_pipeline.scoring.forecast_verdicts import compare_forecasts
from glyco_pipeline.scoring.outcomes import judge_decisions
from glyco_pipeline.settings.sections import SLOT_MIN, Scoring
from glyco_pipeline.store.warehouse import Cohort

_SLOT = ["patient_id", "time"]
_STANDINGS = {
    "better": "is better than",
    "trade": "is a trade against",
    "level": "is level with",
    "worse": "is worse than",
}
# A sentence of verdict, and the tables behind it.
Contest = tuple[str, list[Block]]


def _on_shared_slots(series: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    shared = reduce(pd.merge, (rows[_SLOT] for rows in series.values()))
    return {name: rows.merge(shared) for name, rows in series.items()} if len(shared) else {}


def _pairs(names: list[str], baselines: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Each model against every later entrant. Baselines come last, and need not meet."""
    ordered = sorted(names, key=lambda name: name in baselines)
    return (pair for pair in combinations(ordered, 2) if pair[0] not in baselines)


def _standings(head_to_head: list[dict[str, str]], baseline: str) -> str:
    rows = [row for row in head_to_head if row["Against"] == baseline]
    said = [
        f"{row['Model']} {_STANDINGS[row['Verdict']]} {baseline}"
        for row in rows
        if row["Verdict"] in _STANDINGS
    ]
    return "; ".join(said) or "there are too few patients to say which is better"


class AlarmContest:
    """Each alarm of one event, judged afresh on only the slots that all have."""

    def __init__(self, event: str, rules: Scoring) -> None:
        self.event, self.rules = event, rules
        self.entrants: dict[str, None] = {}
        self._judged: list[tuple[str, int, dict[str, Outcomes]]] = []
        self._days: dict[str, float] = {}

    def add(self, patient: Cohort, decisions: dict[str, pd.DataFrame]) -> None:
        """Of one patient, with time, event and decision."""
        chosen = {name: rows[rows["event"] == self.event] for name, rows in decisions.items()}
        series = {name: rows for name, rows in chosen.items() if len(rows)}
        self.entrants |= dict.fromkeys(series)
        times = [pd.Index(rows["time"]) for rows in series.values()]
        if not times or (shared := reduce(pd.Index.intersection, times)).empty:
            return
        slots, judging = patient.table("slots"), (self.event, patient.preparation, self.rules)
        outcomes = {
            name: judge_decisions(slots, rows[rows["time"].isin(shared)], *judging)
            for name, rows in series.items()
        }
        self._days[patient.patients[0]] = days_of(patient.table("periods"), shared)
        self._judged.append((patient.patients[0], len(shared), outcomes))

    def result(self, noun: str, seed: int) -> Contest:
        # Who takes part is known only now, and a patient counts if all have predicted for them.
        judged = [each for each in self._judged if len(each[2]) == len(self.entrants)]
        if not judged:
            return f"There were no {noun} that every study could have warned of.", []
        predicted = pd.Series({patient: slots for patient, slots, _ in judged})
        counts, scores = {}, {}
        for name, first in judged[0][2].items():
            outcomes = {
                table: pd.concat([of[name][table] for *_, of in judged], ignore_index=True)
                for table in first
            }
            counts[name] = count_outcomes(outcomes, predicted, pd.Series(self._days), self.rules)
            scores[name] = Scores(
                alarm_scores.event_rows(outcomes, counts[name], {}, self.rules, seed)
            )
        return _alarm_tables(noun, counts, scores, self.rules, seed)


def _alarm_tables(
    noun: str, counts: dict[str, pd.DataFrame], scores: dict[str, Scores], rules: Scoring, seed: int
) -> Contest:
    head_to_head = []
    for name, rival in _pairs(list(scores), TREND_RULES):
        ours, theirs = three_counts(counts[name], rules), three_counts(counts[rival], rules)
        cells = difference_cells(compare_alarms(ours, theirs, noun, {}).row(name, noun, 0, rival))
        head_to_head.append({"Model": name, "Against": rival} | cells)
    rows = [
        {"Alarm": name} | count_cells(of) | {"F1": of.with_interval("warning_f1")}
        for name, of in scores.items()
    ]
    key, episodes = noun.replace(" ", "_"), scores["trend"].text("scored_episodes", ",.0f")
    caption = f"{noun.capitalize()}: the model minus its rival, with paired intervals."
    paired_table = Table(caption, head_to_head, 3, key=f"{key}_head_to_head")
    return (
        f"On the same {episodes} {noun}: {_standings(head_to_head, 'trend')}.",
        [Table(f"{noun.capitalize()}.", rows, key=key), paired_table],
    )


def forecast_contest(
    minutes: int,
    forecasts: dict[str, pd.DataFrame],
    unit: GlucoseUnit,
    cohort: Cohort,
    rules: Scoring,
    seed: int,
) -> Contest:
    """Each forecast of one horizon, on only the readings that all have forecast."""
    if not (series := _on_shared_slots(forecasts)):
        return f"The forecasts of {minutes} minutes have no reading in common.", []
    pairs = against_readings(pd.concat(series.values()), cohort.table("glucose"))
    metrics = error_rows(pairs, series, rules, seed)
    scores = {name: in_unit(metrics[metrics["model"] == name], unit) for name in series}
    head_to_head = [
        {
            "Model": name,
            "Against": rival,
            "Verdict": compare_forecasts(
                pairs[pairs["model"] == name], pairs[pairs["model"] == rival], None, {}
            ).verdict,
            "Ratio of RMSE": scores[name].with_interval(f"rmse_over_{rival}"),
        }
        for name, rival in _pairs(list(series), BASELINES[:1])
    ]
    rows = [
        {
            "Model": name,
            "RMSE": of.with_interval("rmse" + MEAN, unit.style(1)),
            "MAE": of.with_interval("mae" + MEAN, unit.style(1)),
            "Interval coverage": of.text("interval_coverage", ".1%"),
        }
        for name, of in scores.items()
    ]
    key, readings = f"forecasts_{minutes}_min", scores[BASELINES[0]].text("readings", ",.0f")
    return (
        f"By RMSE at {minutes} minutes, on the same {readings} readings: "
        f"{_standings(head_to_head, BASELINES[0])}.",
        [
            Table(f"Forecasts {minutes} minutes ahead, in {unit}.", rows, key=key),
            Table("With paired intervals.", head_to_head, 3, key=f"{key}_head_to_head"),
        ],
    )


def how_to_read(rules: Scoring) -> Text:
    return Text(
        "Within a table, all are judged on the same slots, so figures can differ from a study's "
        f"own report. In time is at least {rules.min_lead_slots * SLOT_MIN} minutes ahead. Each "
        "alarm runs at its own threshold, and day_night's was not chosen for this score. One is "
        "better only if it is clearly ahead on a count and clearly behind on none. In brackets, "
        "95% bootstrap intervals over patients."
    )
