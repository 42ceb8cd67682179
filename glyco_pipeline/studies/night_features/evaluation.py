"""The study's scores, and a deliberately leaky cross-validation to set beside them."""

import logging
from collections import defaultdict

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.clinical_columns import fit_encoding
from glyco_pipeline.settings.sections import Scoring
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import nights
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.night_features.settings import LEARNERS

_FOLDS = 10
_COLUMNS = ["folds", "learner", "has_clinical", "roc_auc", "roc_auc_in_range"]
log = logging.getLogger(__name__)


def compare_grouping(cohort: Cohort, context: Context) -> pd.DataFrame:
    """AUC at the longest horizon when folds keep patients together, and when they do not.

    The two differ in nothing else: the paper's thinned windows, no resampling, all of the other
    folds as training data. No model from here is stored or used.
    """
    from sklearn.model_selection import GroupKFold, KFold
    from sklearn.preprocessing import StandardScaler

    from glyco_pipeline.scoring.window_metrics import ranking_metrics
    from glyco_pipeline.studies.night_features import learners

    settings, seed, task = context.settings, context.seed, context.settings.task(cohort.preparation)
    windows, clinical = nights.windows_of(cohort, settings).dropna(), cohort.table("clinical")
    kept = learners.thin_negatives(
        windows[task.labels[-1]].to_numpy(bool), settings.negative_stride
    )
    windows = windows.iloc[kept]
    labels = windows[task.labels[-1]].to_numpy(bool)
    groups = windows["patient_id"].map(cohort.table("patients").set_index("patient_id")["group_id"])
    count = min(_FOLDS, groups.nunique())
    if count < 2:
        return pd.DataFrame(columns=_COLUMNS)
    splits = {
        "grouped": GroupKFold(count).split(windows, groups=groups),
        "ungrouped": KFold(count, shuffle=True, random_state=seed).split(windows),
    }
    scores: dict[tuple[str, str, bool], np.ndarray] = defaultdict(lambda: labels * np.nan)
    for kind, split in splits.items():
        log.info("  cross-validating with %s folds", kind)
        for training, held_out in split:
            if labels[training].all() or not labels[training].any():
                continue
            known = clinical[clinical["patient_id"].isin(windows["patient_id"].iloc[training])]
            table = learners.feature_table(windows, task, clinical, fit_encoding(known)).to_numpy()
            table = StandardScaler().fit(table[training]).transform(table)
            for has_clinical in {False, not clinical.empty}:
                features = table if has_clinical else table[:, : learners.CGM_FEATURES]
                for learner in LEARNERS:
                    model = learners.fit(
                        learner, features[training], labels[training], settings, seed
                    )
                    found = learners.chance(learner, model, features[held_out])
                    scores[kind, learner, has_clinical][held_out] = found

    def auc(score: np.ndarray, chosen: np.ndarray | bool) -> float:
        chosen = chosen & ~np.isnan(score)
        return ranking_metrics(labels[chosen], score[chosen])["roc_auc"]

    in_range = windows["is_in_range"].to_numpy()
    rows = [(*key, auc(score, True), auc(score, in_range)) for key, score in scores.items()]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _count_nights(cohort: Cohort, context: Context) -> pd.DataFrame:
    slots, task = cohort.table("slots"), context.settings.task(cohort.preparation)
    seen = slots.dropna(subset="observed_mg_dl")
    recorded = task.night_of(seen["time"]).groupby(seen["patient_id"]).nunique()
    used = nights.windows_of(cohort, context.settings).groupby("patient_id")["night"].nunique()
    return pd.DataFrame({"recorded": recorded, "used": used}).fillna(0).reset_index()


def evaluate(
    predictions: pd.DataFrame, cohort: Cohort, context: Context, rules: Scoring
) -> dict[str, pd.DataFrame]:
    from glyco_pipeline.scoring.alarm_scores import gather

    return gather(nights.evaluation_parts(predictions, cohort, context, rules)) | {
        "grouping": compare_grouping(cohort, context),
        "nights": _count_nights(cohort, context),
    }
