"""What moves day_night's published F1: its threshold, the reading of the paper's rule, the people.

    python benchmarks/published_score.py HOME [PATTERN ...]

HOME has a day_night report, and nothing is trained. A PATTERN such as '23*' picks patients by id.
"""

import sys
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.windows import is_beyond
from glyco_pipeline.scoring import events
from glyco_pipeline.scoring.timeline import IN_TIME, timeline_of
from glyco_pipeline.settings.sections import EVENTS, Preparation, Scoring
from glyco_pipeline.store.warehouse import DATABASE, Cohort, connect

PREPARATION, RULES = Preparation(), Scoring()
# The threshold, and the tolerance of a match.
CASES = {
    **{f"threshold {cut}": (cut, RULES) for cut in (0.5, 0.6, 0.7, 0.8)},
    "3 slots early also match": (0.5, Scoring(match_early_slots=4)),
    "the sign of equation 13": (0.5, Scoring(match_early_slots=6, match_late_slots=3)),
}


def counts(slots: pd.DataFrame, event: str, is_on: np.ndarray, rules: Scoring) -> dict[str, float]:
    beyond = is_beyond(slots["truth_mg_dl"].to_numpy(), event, PREPARATION)
    found = events.match_published(beyond, is_on, rules)
    line = timeline_of(slots, event, PREPARATION, RULES)
    false, missed = found.false_positives, found.false_negatives
    in_time = false + RULES.min_lead_slots, false + RULES.max_lead_slots
    return {
        "tp": len(found.distances),
        "fp": len(false),
        "fn": len(missed),
        "fp_in_time": (events.count_between(missed, *in_time) > 0).sum(),
        "distance": found.distances.sum(),
        "warned": line.three_counts(is_on)[IN_TIME],
        "scored": len(line.starts),
    }


def summary(patients: pd.DataFrame) -> dict[str, float]:
    total = patients.sum()
    f1 = 2 * patients["tp"] / (2 * patients["tp"] + patients["fp"] + patients["fn"])
    return {
        "published_f1": f1.mean(),
        "lowest": f1.min(),
        "highest": f1.max(),
        **total[["fp", "fn", "fp_in_time"]],
        "mean_distance": total["distance"] / total["tp"],
        "warned_in_time": total["warned"] / total["scored"],
    }


def main(home: Path, patterns: list[str]) -> None:
    own = [("model", "==", "day_night"), ("trained_on", "==", "all")]
    rows = pd.read_parquet(home / "reports/day_night/predictions.parquet", filters=own)
    rows["highest"] = rows.filter(regex="^probability_").max(axis=1)
    ids = [one for one in rows["patient_id"].unique() if any(fnmatch(one, p) for p in patterns)]
    with connect(home / DATABASE) as connection:
        slots_of = dict(
            iter(Cohort(connection, ids, PREPARATION).table("slots").groupby("patient_id"))
        )
    chances = rows.set_index(["event", "patient_id", "time"])["highest"].sort_index()
    table = {}
    for event in EVENTS:
        traces = [
            (slots, chances[event, one].reindex(slots["time"]).to_numpy())
            for one, slots in slots_of.items()
        ]
        for case, (cut, rules) in CASES.items():
            found = [counts(slots, event, chance > cut, rules) for slots, chance in traces]
            table[event, case] = summary(pd.DataFrame(found))
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:] or ["*"])
