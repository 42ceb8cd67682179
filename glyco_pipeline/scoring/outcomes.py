"""What became of every episode, alarm and predicted event in one series of decisions."""

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.scoring import events
from glyco_pipeline.settings.sections import SLOT_MIN, Preparation, Scoring


def judge_decisions(
    slots: pd.DataFrame,
    predictions: pd.DataFrame,
    event: str,
    preparation: Preparation,
    rules: Scoring,
) -> dict[str, pd.DataFrame]:
    """The `episodes`, `alarms` and published-score `matches` of one patient.

    Each row has the time of its first slot, and belongs to that slot's day or night.
    """
    truth = slots["truth_mg_dl"].to_numpy()
    beyond = is_beyond(truth, event, preparation)
    at = slots["time"].searchsorted(predictions["time"])
    is_predicted, decision = np.zeros((2, len(slots)), dtype=bool)
    is_predicted[at] = True
    decision[at] = predictions["decision"]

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

    def rows(positions: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        located = slots[["patient_id", "time", "is_night"]].iloc[positions]
        return located.reset_index(drop=True).assign(**columns)

    return {
        "episodes": rows(
            starts,
            duration_min=(ends - starts) * SLOT_MIN,
            lowest_mg_dl=np.array(
                [np.nanmin(truth[a:b]) for a, b in zip(starts, ends, strict=True)]
            ),
            is_scored=events.is_scored(starts, is_open, rules),
            lead_min=events.earliest_leads(starts, alarms, rules.max_lead_slots) * SLOT_MIN,
        ),
        "alarms": rows(
            alarms, verdict=events.judge_alarms(alarms, starts, ~np.isnan(truth), rules)
        ),
        "matches": rows(
            np.concatenate(list(outcomes.values())),
            outcome=np.repeat(
                list(outcomes), [len(slots_of_kind) for slots_of_kind in outcomes.values()]
            ),
            distance_slots=np.concatenate([matches.distances, unmatched]),
        ),
    }
