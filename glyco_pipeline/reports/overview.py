"""The page that sets all of a home's studies side by side, on the same slots and episodes."""

from functools import reduce

import pandas as pd

from glyco_pipeline.reports.alarm_verdict import NOUNS, warning_cells
from glyco_pipeline.reports.blocks import Block, Link, Page, Scores, Table, Text
from glyco_pipeline.scoring import alarm_scores
from glyco_pipeline.settings.sections import EVENTS, SLOT_MIN, Scoring
from glyco_pipeline.store.warehouse import Cohort

_SLOT = ["patient_id", "time"]


def compare(
    decisions: dict[str, pd.DataFrame], event: str, cohort: Cohort, rules: Scoring, seed: int
) -> dict[str, Scores]:
    """Each alarm judged afresh on only the slots that all have. `trend` must be among them."""
    shared = reduce(pd.merge, (rows[_SLOT] for rows in decisions.values()))
    if shared.empty:
        return {}
    patients = sorted(shared["patient_id"].unique())
    slots_of = dict(iter(cohort.only(patients).table("slots").groupby("patient_id")))
    scores, trend = {}, None
    for name in sorted(decisions, key=lambda name: name != "trend"):
        rows = decisions[name].merge(shared)
        outcomes = alarm_scores.judge_series(rows, slots_of, event, cohort.preparation, rules)
        counts = alarm_scores.count_series(outcomes, rows, patients, rules)
        scores[name] = Scores(alarm_scores.event_rows(outcomes, counts, trend, rules, seed))
        trend = counts if trend is None else trend
    return {name: scores[name] for name in decisions}


def _table(caption: str, key: str, scores: dict[str, Scores]) -> Table:
    rows = []
    for name, one in scores.items():
        cells = {"Alarm": name} | warning_cells(one)
        del cells["Median lead, min"]
        rows.append(
            cells | {"F1 over trend": one.with_interval("warning_f1_gain_over_trend", "+.3f")}
        )
    return Table(caption, rows, key=key)


def _best(noun: str, scores: dict[str, Scores]) -> str:
    f1 = pd.Series({name: one.value("warning_f1") for name, one in scores.items()}).dropna()
    if f1.empty:
        return f"There were no {noun} that every study could have warned of."
    ranked = ", ".join(
        f"{name} {value:.2f}" for name, value in f1.sort_values(ascending=False).items()
    )
    episodes = scores["trend"].text("scored_episodes", ",.0f")
    return f"Warning F1 on the same {episodes} {noun}: {ranked}."


def build_overview(
    decisions: dict[str, pd.DataFrame],
    questions: dict[str, str],
    night_only: set[str],
    others: dict[str, list[str]],
    cohort: Cohort,
    rules: Scoring,
    seed: int,
) -> Page:
    """`decisions` has each study's alarm, and `trend` on the slots of any of them.

    `others` has the verdicts of the studies that are not alarms.
    """
    alarms = [name for name in questions if name not in others]
    all_day = [name for name in alarms if name not in night_only]
    contests = {NOUNS[event]: (event, all_day) for event in EVENTS if all_day}
    if night_only:
        contests["night lows"] = ("hypo", alarms)
    verdict, tables = [], []
    for noun, (event, names) in contests.items():
        chosen = {name: decisions[name] for name in [*names, "trend"]}
        entrants = {name: rows[rows["event"] == event] for name, rows in chosen.items()}
        scores = compare(entrants, event, cohort, rules, seed)
        verdict.append(_best(noun, scores))
        tables.append(_table(f"{noun.capitalize()}.", noun.replace(" ", "_"), scores))
    note = Text(
        f"Within a table, every alarm is judged on the same slots and episodes, with at least "
        f"{rules.min_lead_slots * SLOT_MIN} minutes' notice, so figures can differ from a study's "
        "own report. Each runs at its own threshold, and the papers' were not chosen for this "
        "score. In brackets, 95% bootstrap intervals over patients."
    )
    links: list[Block] = [
        Link(f"../{name}/index.html", name, question) for name, question in questions.items()
    ]
    verdict += [f"{name}: {sentences[0]}" for name, sentences in others.items()]
    return Page(
        title="The studies side by side",
        question="Which alarm warns best of the same episodes, and what did the others find?",
        verdict=verdict,
        sections={"Verdict": [*tables, note] if tables else [], "The reports": links},
    )
