"""Train, store and apply every arm: learner x sampling x horizon x clinical data or not."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glyco_pipeline.prepare.clinical_columns import Encoding, fit_encoding
from glyco_pipeline.store.model_files import Arrays, load_models, save_model
from glyco_pipeline.store.warehouse import Cohort
from glyco_pipeline.studies import nights
from glyco_pipeline.studies.base import Context
from glyco_pipeline.studies.night_features.settings import LEARNERS, SAMPLINGS, NightFeatures

log = logging.getLogger(__name__)


def _odds(labels: np.ndarray) -> float:
    return float(labels.sum() / (~labels).sum())


def _apply(facts: dict[str, Any], model: Arrays, features: pd.DataFrame) -> np.ndarray:
    from glyco_pipeline.models.estimators import restore_prior
    from glyco_pipeline.studies.night_features import learners

    scaled = (features[facts["features"]].to_numpy() - facts["mean"]) / facts["spread"]
    return restore_prior(learners.chance(facts["learner"], model, scaled), facts["odds_factor"])


def _train_horizon(
    earlier: pd.DataFrame,
    later: pd.DataFrame,
    label: str,
    columns: list[str],
    context: Context,
) -> Iterator[tuple[dict[str, Any], Arrays]]:
    """Every arm of one horizon. `earlier` and `later` hold the features beside the labels."""
    from sklearn.preprocessing import StandardScaler

    from glyco_pipeline.models.estimators import youden_threshold
    from glyco_pipeline.studies.night_features import learners

    settings, labels = context.settings, earlier[label].to_numpy(bool)
    kept = learners.thin_negatives(labels, settings.negative_stride)
    scaler = StandardScaler().fit(earlier[columns].to_numpy()[kept])
    scaled = scaler.transform(earlier[columns].to_numpy()[kept])
    widths = sorted({learners.CGM_FEATURES, len(columns)})
    for sampling in [settings.sampling] if context.is_production else SAMPLINGS:
        features, targets = learners.resample(
            scaled, labels[kept], sampling, settings, context.seed
        )
        for learner in [settings.learner] if context.is_production else LEARNERS:
            for width in widths:
                model = learners.fit(learner, features[:, :width], targets, settings, context.seed)
                facts = {
                    "learner": learner,
                    "sampling": sampling,
                    "has_clinical": width > learners.CGM_FEATURES,
                    "training_windows": len(targets),
                    "positive_windows": int(targets.sum()),
                    "features": columns[:width],
                    "mean": scaler.mean_[:width].tolist(),
                    "spread": scaler.scale_[:width].tolist(),
                    "odds_factor": _odds(labels) / _odds(targets),
                }
                validated = _apply(facts, model, later)
                facts["threshold"] = youden_threshold(later[label].to_numpy(bool), validated)
                yield facts, model


def _predictor_facts(facts: dict[str, Any], model: Arrays) -> dict[str, Any]:
    """What Table 4 needs: the forest's importances and the lasso's coefficients."""
    values = model.get("importances", model.get("coefficients"))
    if values is None or facts["sampling"] != "none":
        return {}
    return {"predictors": dict(zip(facts["features"], values.tolist(), strict=True))}


def train(cohort: Cohort, context: Context, folder: Path) -> list[dict[str, Any]]:
    from glyco_pipeline.studies.night_features.learners import feature_table

    settings: NightFeatures = context.settings
    task, split = settings.task(cohort.preparation), nights.training_split(cohort, settings)
    if split is None:
        return []
    # A production model must score people who have no clinical row.
    clinical = pd.DataFrame() if context.is_production else cohort.table("clinical")
    encoding: Encoding = [] if clinical.empty else fit_encoding(clinical)
    if not encoding and not context.is_production:
        log.warning("  no clinical data that varies (--clinical), so those arms are skipped")
    tables = [feature_table(part, task, clinical, encoding) for part in split]
    earlier, later = (part.join(table) for part, table in zip(split, tables, strict=True))
    provenance = {
        "encoding": encoding,
        "settings": settings.model_dump(),
        "seed": context.seed,
        "training_patients": sorted(earlier["patient_id"].unique()),
    }
    summary = []
    for minutes, label in zip(task.horizons_min, task.labels, strict=True):
        for facts, model in _train_horizon(earlier, later, label, list(tables[0]), context):
            facts = {"horizon_min": minutes, **facts}
            data = "clinical" if facts["has_clinical"] else "cgm"
            name = f"{facts['learner']}_{facts['sampling']}_{data}_{minutes:03}_min"
            save_model(folder, name, facts | provenance, model)
            plain = {key: value for key, value in facts.items() if not isinstance(value, list)}
            summary.append(
                plain | ({} if context.is_production else _predictor_facts(facts, model))
            )
        lows = f"{earlier[label].sum():,} of {len(earlier):,}"
        log.info("  %d min: %s training windows precede a low", minutes, lows)
    return summary


def predict(folder: Path, cohort: Cohort, context: Context) -> pd.DataFrame:
    from glyco_pipeline.studies.night_features.learners import feature_table

    models = list(load_models(folder))
    if not models:
        return pd.DataFrame()
    settings, encoding = NightFeatures(**models[0][0]["settings"]), models[0][0]["encoding"]
    task, windows = settings.task(cohort.preparation), nights.windows_of(cohort, settings)
    clinical = cohort.table("clinical") if encoding else pd.DataFrame()
    features = feature_table(windows, task, clinical, encoding)
    chances, cuts = defaultdict(list), defaultdict(list)
    for facts, model in models:  # by file name, so each arm's horizons ascend
        name = settings.model_name(facts["learner"], facts["sampling"], facts["has_clinical"])
        chances[name].append(_apply(facts, model, features))
        cuts[name].append(facts["threshold"])
    frames = [
        nights.prediction_rows(windows, name, np.column_stack(chances[name]), cuts[name], task)
        for name in chances
    ]
    return pd.concat(frames, ignore_index=True)
