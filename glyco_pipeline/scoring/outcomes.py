"""What became of every episode, alarm and predicted event in one series of decisions."""

from collections import defaultdict

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.scoring import events
from glyco_pipeline.settings.sections import SLOT_MIN, Preparation, Scoring

# For each table, its rows' slots and its other columns.
Found = dict[str, tuple[np.ndarray, dict[str, np.ndarray]]]


def judge_grid(
    truth: np.ndarray,
    is_predicted: np.ndarray,
    decision: np.ndarray,
    event: str,
    preparation: Preparation,
    rules: Scoring,
) -> Found:
    """The `episodes`, `alarms` and published-score `matches` of one patient's slots."""
    beyond = is_beyond(truth, event, preparation)
    starts, ends = events.find_episodes(beyond, rules.run_slots)
    is_open = events.alarm_opportunities(is_predicted, beyond, starts, ends)
    alarms = events.sound_alarms(is_open & decision, rules.snooze_slots)
    matches = events.match_published(beyond, decision, rules)
    outcomes = {
        "tp": matches.matched_actual,
        "fp": matches.false_positives,
        "fn": matches.false_negatives,
    }
    unmatched = np.full(len(outcomes["fp"]) + len(outcomes["fn"]), np.nan)
    bounds = np.column_stack([starts, ends]).ravel()
    episodes = {
        "duration_min": (ends - starts) * SLOT_MIN,
        "lowest_mg_dl": np.fmin.reduceat(np.append(truth, np.nan), bounds)[::2],
        "is_scored": events.is_scored(starts, is_open, rules),
        "lead_min": events.earliest_leads(starts, alarms, rules.max_lead_slots) * SLOT_MIN,
    }
    verdicts = events.judge_alarms(alarms, starts, ~np.isnan(truth), rules)
    matched = {
        "outcome": np.repeat(list(outcomes), [len(of_kind) for of_kind in outcomes.values()]),
        "distance_slots": np.concatenate([matches.distances, unmatched]),
    }
    return {
        "episodes": (starts, episodes),
        "alarms": (alarms, {"verdict": verdicts}),
        "matches": (np.concatenate(list(outcomes.values())), matched),
    }


class OutcomeTables:
    """Gathers one series' outcomes patient by patient, as arrays until the tables are asked for."""

    def __init__(self) -> None:
        self._patients: list[str] = []
        self._parts: dict[str, list[dict[str, np.ndarray]]] = defaultdict(list)

    def add(self, patient: str, times: np.ndarray, is_night: np.ndarray, found: Found) -> None:
        """Each row has the time of its first slot, and belongs to that slot's day or night."""
        self._patients.append(patient)
        for name, (at, columns) in found.items():
            self._parts[name].append({"time": times[at], "is_night": is_night[at], **columns})

    def add_decisions(
        self,
        patient: str,
        slots: pd.DataFrame,
        predictions: pd.DataFrame,
        event: str,
        preparation: Preparation,
        rules: Scoring,
    ) -> None:
        times, truth = slots["time"].to_numpy(), slots["truth_mg_dl"].to_numpy()
        at = times.searchsorted(predictions["time"].to_numpy())
        is_predicted, decision = np.zeros((2, len(slots)), dtype=bool)
        is_predicted[at], decision[at] = True, predictions["decision"]
        found = judge_grid(truth, is_predicted, decision, event, preparation, rules)
        self.add(patient, times, slots["is_night"].to_numpy(), found)

    def tables(self) -> dict[str, pd.DataFrame]:
        """By patient, in whatever order they came."""
        order = sorted(range(len(self._patients)), key=self._patients.__getitem__)
        ids, tables = pd.array(self._patients, dtype="str"), {}
        for name, parts in self._parts.items():
            owners = ids.take(np.repeat(order, [len(parts[at]["time"]) for at in order]))
            columns = {key: np.concatenate([parts[at][key] for at in order]) for key in parts[0]}
            tables[name] = pd.DataFrame({"patient_id": owners, **columns})
        return tables


def judge_decisions(
    slots: pd.DataFrame,
    predictions: pd.DataFrame,
    event: str,
    preparation: Preparation,
    rules: Scoring,
) -> dict[str, pd.DataFrame]:
    """One patient's tables."""
    outcomes, patient = OutcomeTables(), slots["patient_id"].iloc[0]
    outcomes.add_decisions(patient, slots, predictions, event, preparation, rules)
    return outcomes.tables()
