"""The page that sets all of a home's studies side by side, on the same slots and episodes.

A table's *hosts* decide its slots: those that they all have. A *guest* joins only if it has every
one of them, so that it changes nobody else's figures.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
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
from glyco_pipeline.settings.loading import Settings
from glyco_pipeline.settings.sections import SLOT_MIN, Scoring
from glyco_pipeline.store.warehouse import Cohort

_SLOT = ["patient_id", "time"]
_PERSISTENCE = BASELINES[0]
Series = Mapping[str, pd.DataFrame]  # each model's rows


@dataclass(frozen=True)
class Contest:
    sentence: str
    tables: list[Block]
    entrants: list[str]


@dataclass(frozen=True)
class Venue:
    """Whose slots a contest is held on."""

    hosts: list[str]
    # A file that lacks some of the studies' slots. Its tables have no other model's own figures.
    apart: str | None = None

    def shows(self, *names: str) -> bool:
        return self.apart is None or self.apart in names

    def title(self, subject: str) -> str:
        return subject if self.apart is None else f"{subject}, on the slots of {self.apart}"

    def key(self, subject: str) -> str:
        return subject.replace(" ", "_") + ("" if self.apart is None else f"_of_{self.apart}")


def _pairs(names: list[str], baselines: tuple[str, ...], venue: Venue) -> Iterator[tuple[str, str]]:
    """Each model against every later entrant. Baselines come last, and need not meet."""
    ordered = sorted(names, key=lambda name: (name in baselines, name != venue.apart))
    pairs = combinations(ordered, 2)
    return (pair for pair in pairs if pair[0] not in baselines and venue.shows(*pair))


def _standings(head_to_head: list[dict[str, str]], baseline: str) -> str:
    rows = [row for row in head_to_head if row["Against"] == baseline]
    said = ", ".join(f"{row['Verdict']} for {row['Model']}" for row in rows)
    return f"against {baseline}, the verdict is {said}"


def _failures(head_to_head: list[dict[str, str]]) -> str:
    rows = [row for row in head_to_head if row["Against"] == "trend"]
    failed = [f"{row['People failed']} by {row['Model']}" for row in rows]
    return f"People failed: {', '.join(failed)}."


class AlarmContest:
    """Each alarm of one event, judged afresh on the slots of a venue."""

    def __init__(self, event: str, noun: str, venue: Venue, rules: Scoring) -> None:
        self.event, self.noun, self.venue, self.rules = event, noun, venue, rules
        self._hosts: set[str] = set()  # those that have this event
        self._outcomes: dict[str, dict[str, Outcomes]] = {}  # by patient and alarm
        self._slots: dict[str, int] = {}
        self._days: dict[str, float] = {}

    def add(self, patient: Cohort, decisions: Series) -> None:
        """Judge one patient's decisions, which have time, event and decision."""
        chosen = {name: rows[rows["event"] == self.event] for name, rows in decisions.items()}
        series = {name: rows for name, rows in chosen.items() if len(rows)}
        hosts = [name for name in self.venue.hosts if name in series]
        self._hosts.update(hosts)
        times = [pd.Index(series[name]["time"]) for name in hosts]
        if not times or (shared := reduce(pd.Index.intersection, times)).empty:
            return
        (patient_id,), slots = patient.patients, patient.table("slots")
        there = {name: rows[rows["time"].isin(shared)] for name, rows in series.items()}
        self._outcomes[patient_id] = {
            name: judge_decisions(slots, rows, self.event, patient.preparation, self.rules)
            for name, rows in there.items()
            if len(rows) == len(shared)
        }
        self._slots[patient_id] = len(shared)
        self._days[patient_id] = days_of(patient.table("periods"), shared)

    def result(self, groups: Mapping[str, str], seed: int, note: str = "") -> Contest | None:
        """Give the verdicts and tables, with `note` beside each; None if no host has the event."""
        if not self._hosts:
            return None
        # Who takes part is known only now, and a patient counts if all hosts predicted for them.
        judged = {name: of for name, of in self._outcomes.items() if self._hosts <= set(of)}
        if not judged:
            return Contest(f"There were no {self.noun} that every study could warn of.", [], [])
        predicted, days = pd.Series(self._slots)[list(judged)], pd.Series(self._days)
        counts, scores = {}, {}
        for name, first in next(iter(judged.values())).items():
            if not all(name in of for of in judged.values()):
                continue
            outcomes = {
                table: pd.concat([of[name][table] for of in judged.values()], ignore_index=True)
                for table in first
            }
            counted = count_outcomes(outcomes, predicted, days, self.rules)
            counts[name] = three_counts(counted, self.rules)
            scores[name] = Scores(alarm_scores.event_rows(outcomes, counted, {}, self.rules, seed))
        return self._described(counts, scores, groups, note)

    def _described(
        self, counts: Series, scores: dict[str, Scores], groups: Mapping[str, str], note: str
    ) -> Contest:
        head_to_head, venue = [], self.venue
        for name, rival in _pairs(list(scores), TREND_RULES, venue):
            comparison = compare_alarms(counts[name], counts[rival], self.noun, groups)
            cells = difference_cells(comparison.row(name, self.event, 0, rival))
            head_to_head.append({"Model": name, "Against": rival} | cells)
        rows = [
            {"Alarm": name} | count_cells(of) | {"F1": of.with_interval("warning_f1")}
            for name, of in scores.items()
            if venue.shows(name) or name in TREND_RULES
        ]
        title, key = venue.title(self.noun.capitalize()), venue.key(self.noun)
        episodes = f"On the same {scores['trend'].text('scored_episodes', ',.0f')} {self.noun}"
        sentence = f"{venue.title(episodes)}: {_standings(head_to_head, 'trend')}."
        caption = f"{title}: the model minus its rival, with the verdict's paired intervals."
        return Contest(
            f"{sentence} {_failures(head_to_head)} {note}".rstrip(),
            [
                Table(f"{title}. {note}".rstrip(), rows, key=key),
                Table(caption, head_to_head, 3, key=f"{key}_head_to_head"),
            ],
            list(scores),
        )


def _on_slots_of(venue: Venue, series: Series) -> dict[str, pd.DataFrame]:
    shared = reduce(pd.merge, (series[name][_SLOT] for name in venue.hosts if name in series))
    there = {name: rows.merge(shared) for name, rows in series.items()}
    return {name: rows for name, rows in there.items() if len(rows) == len(shared)}


def forecast_contest(
    minutes: int,
    forecasts: Series,
    levels: Mapping[str, float | None],
    venue: Venue,
    cohort: Cohort,
    settings: Settings,
) -> Contest:
    """Judge each forecast of one horizon afresh, on the slots of a venue.

    Two models' intervals count in their verdict if `levels` has the same level for both.
    """
    series, unit = _on_slots_of(venue, forecasts), GlucoseUnit(settings.reports.glucose_unit)
    pairs = against_readings(pd.concat(series.values()), cohort.table("glucose"))
    if pairs.empty:
        return Contest(f"The forecasts of {minutes} minutes have no reading in common.", [], [])
    metrics = error_rows(pairs, series, settings.scoring, settings.seed)
    pairs_of = dict(iter(pairs.groupby("model")))
    scores = {name: in_unit(metrics[metrics["model"] == name], unit) for name in series}
    groups, head_to_head = cohort.groups(), []
    for name, rival in _pairs(list(series), (_PERSISTENCE,), venue):
        level = levels.get(name) if levels.get(name) == levels.get(rival) else None
        comparison = compare_forecasts(pairs_of[name], pairs_of[rival], level, groups)
        head_to_head.append(
            {
                "Model": name,
                "Against": rival,
                "Verdict": comparison.verdict,
                "Ratio of RMSE": scores[name].with_interval(f"rmse_over_{rival}"),
            }
        )
    rows = [
        {
            "Model": name,
            "RMSE": of.with_interval("rmse" + MEAN, unit.style(1)),
            "MAE": of.with_interval("mae" + MEAN, unit.style(1)),
            "Interval coverage": of.text("interval_coverage", ".1%"),
            "Mean width": of.text("interval_width_mg_dl", unit.style()),
        }
        for name, of in scores.items()
        if venue.shows(name) or name == _PERSISTENCE
    ]
    key = venue.key(f"forecasts_{minutes}_min")
    title = venue.title(f"Forecasts {minutes} minutes ahead, in {unit}")
    readings = f"At {minutes} minutes, on the same {len(pairs_of[_PERSISTENCE]):,} readings"
    return Contest(
        f"{venue.title(readings)}: {_standings(head_to_head, _PERSISTENCE)}.",
        [
            Table(f"{title}.", rows, key=key),
            Table("Each pair of them.", head_to_head, 3, key=f"{key}_head_to_head"),
        ],
        list(series),
    )


def how_to_read(rules: Scoring) -> Text:
    return Text(
        "Within a table, all are judged on the same slots, so figures can differ from a study's "
        "own report. A file of predictions that lacks some of those slots has tables of its own. "
        f"In time is at least {rules.min_lead_slots * SLOT_MIN} minutes ahead. Each alarm runs at "
        "its own threshold, and day_night's was not chosen for this score. Verdicts follow the "
        "rule of the reports, by paired jackknife intervals over people, which the differences "
        "between alarms show. Other brackets are 95% bootstrap intervals over patients."
    )
