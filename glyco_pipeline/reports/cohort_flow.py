"""From files to windows: what reaches each stage, and why the rest does not."""

from collections import Counter
from typing import Any

import duckdb

from glyco_pipeline.reports.drawings import Flow, Stage
from glyco_pipeline.settings.sections import SLOT_MIN, Preparation


def _stages(first: str, steps: list[tuple[dict[str, int], str]], last_count: int) -> list[Stage]:
    """Counted back from the last stage. A step is its losses, and the stage that it leads to."""
    names = [first, *(name for _, name in steps)]
    stages = [Stage(last_count, names.pop(), {})]
    for losses, _ in reversed(steps):
        stages.insert(0, Stage(stages[0].count + sum(losses.values()), names.pop(), losses))
    return stages


def cohort_flow(
    warehouse: duckdb.DuckDBPyConnection, without_glucose: int, preparation: Preparation
) -> Flow:
    def counted(query: str) -> Counter[Any]:
        return Counter(dict(warehouse.sql(query).fetchall()))

    files = counted("SELECT status, count(*) FROM files GROUP BY 1")
    people = counted("SELECT (is_valid, is_included), count(*) FROM patients GROUP BY 1")
    periods = counted("SELECT (is_kept, is_night), count(*) FROM periods GROUP BY 1")
    observed = counted("SELECT is_kept, sum(observed_slots) FROM periods GROUP BY 1")
    rejected = counted(
        "SELECT 'left out: ' || reason, count(*) FROM rejected_rows WHERE stream = 'glucose' "
        "GROUP BY 1 ORDER BY 2 DESC, 1"
    )
    readings = counted("SELECT is_valid, sum(readings) FROM patients GROUP BY 1")
    horizon = preparation.horizon_slots * SLOT_MIN
    labelled = counted(
        f"SELECT is_hypo_within_{horizon}_min IS NOT NULL, count(*) FROM windows GROUP BY 1"
    )

    lacking = f"over {100 * preparation.max_missing_fraction:g}% missing"
    unread = {"set aside": files["set_aside"], "ignored: no recording": files["ignored"]}
    invalid = {"without CGM readings": without_glucose, "failing a contract": people[False, False]}
    unusable = {"without a kept day or night": people[True, False]}
    dropped = {
        f"by day: {lacking}": periods[False, False],
        f"by night: {lacking}": periods[False, True],
    }
    crowded = {"in a slot with a nearer reading": readings[True] - observed.total()}
    return Flow(
        "What reaches each stage, and why the rest does not. Days, nights and readings are those "
        "of the people described.",
        {
            "Files": _stages("found", [(unread, "read")], files["read"]),
            "People": _stages(
                "in those files",
                [(invalid, "described here"), (unusable, "used by the studies")],
                people[True, True],
            ),
            "Days and nights": _stages(
                "recorded", [(dropped, "kept")], periods[True, False] + periods[True, True]
            ),
            "Readings and windows": _stages(
                "glucose rows",
                [
                    (dict(rejected) | crowded, "readings on the 5-minute grid"),
                    ({"in dropped days and nights": observed[False]}, "windows"),
                    (
                        {f"without truth for the next {horizon} min": labelled[False]},
                        "with a label",
                    ),
                ],
                labelled[True],
            ),
        },
    )
