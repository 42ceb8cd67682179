"""The `night_features` report."""

from itertools import product

import numpy as np
import pandas as pd

from glyco_pipeline.reports import night_sections
from glyco_pipeline.reports.blocks import Block, Evidence, Page, Table, Text, number
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.settings.sections import SLOT_MIN
from glyco_pipeline.studies.night_features import paper
from glyco_pipeline.studies.night_features.settings import LEARNERS, SAMPLINGS, NightFeatures

_DATA = {False: "CGM", True: "CGM + clinical"}
_PREDICTORS_SHOWN = 12


def _table_3(evidence: Evidence, settings: NightFeatures, minutes: int, clinical: bool) -> Table:
    def row(model: str, labels: tuple[str, str, str], printed: tuple[float, ...]) -> dict[str, str]:
        scores = evidence.scores(model, "hypo", horizon_min=minutes)
        return dict(zip(("Learner", "Sampling", "Data"), labels, strict=True)) | {
            "Se, %": number(100 * scores.value("sensitivity"), ".1f"),
            "Sp, %": number(100 * scores.value("specificity"), ".1f"),
            **night_sections.auc_cells(scores),
            "Paper: Se, Sp, AUC": "{:.1f}, {:.1f}, {:.3f}".format(*printed) if printed else "",
        }

    rows = [
        row(
            settings.model_name(learner, sampling, has_clinical),
            (learner, sampling, _DATA[has_clinical]),
            paper.SCORES.get((minutes, sampling, learner, has_clinical), ()),
        )
        for learner, sampling, has_clinical in product(
            LEARNERS, SAMPLINGS, sorted({False, clinical})
        )
    ]
    rows += [row(name, (f"{name} rule", "", "CGM"), ()) for name in BASELINES]
    caption = f"Table 3, {minutes} minutes ahead: per window, pooled over held-out patients."
    return Table(caption, rows, label_columns=3, key=f"table_3_{minutes}_min")


def _table_4(models: pd.DataFrame, minutes: int, clinical: bool) -> Table:
    chosen = models[(models["horizon_min"] == minutes) & (models["has_clinical"] == clinical)]
    importances, coefficients = (
        pd.DataFrame(list(chosen.loc[chosen["learner"] == learner, "predictors"].dropna())).fillna(
            0
        )
        for learner in ("forest", "lasso")
    )
    rows = []
    for name, importance in importances.mean().nlargest(_PREDICTORS_SHOWN).items():
        sign = int(np.sign(coefficients[name]).median())
        agreeing = (np.sign(coefficients[name]) == sign).sum()
        rows.append(
            {
                "Predictor": name,
                "Importance": number(importance / importances.mean().max()),
                "Direction": {1: "+", -1: "-", 0: "none"}[sign],
                "Folds that agree": f"{agreeing} of {len(coefficients)}",
                "Paper": paper.PREDICTORS.get(minutes, {}).get(name, ""),
            }
        )
    return Table(f"Table 4, {minutes} minutes ahead.", rows, key=f"table_4_{minutes}_min")


def _grouping(evidence: Evidence, minutes: int) -> list[Block]:
    found = evidence.tables["grouping"].set_index(["learner", "has_clinical", "folds"])
    if found.empty:
        return [Text("This comparison needs at least two scored patients with usable nights.")]
    rows = []
    for (learner, has_clinical), arm in found.groupby(level=[0, 1]):
        cells = {"Learner": learner, "Data": _DATA[has_clinical]}
        for metric, title in (("roc_auc", "AUC"), ("roc_auc_in_range", "Not yet low")):
            grouped, ungrouped = arm[metric].droplevel([0, 1]).reindex(["grouped", "ungrouped"])
            cells[f"{title}: grouped"] = number(grouped)
            cells[f"{title}: ungrouped"] = number(ungrouped)
            cells[f"{title}: flattery"] = number(ungrouped - grouped, "+.3f")
        rows.append(cells)
    return [
        Text(
            "The paper does not say that its folds keep a patient together. If windows are dealt "
            "out at random, a model is tested on near copies of what it trained on, and clinical "
            "columns tell it whose they are. Here the same cross-validation is run both ways. The "
            "ungrouped figures are a leak on purpose, and no result."
        ),
        Table(f"{minutes} minutes ahead, without resampling.", rows, 2, key="ungrouped_folds"),
    ]


def build_page(evidence: Evidence) -> Page:
    settings = NightFeatures(**evidence.settings[evidence.study])
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    clinical, nights = bool(models["has_clinical"].any()), evidence.tables["nights"]
    table_3: list[Block] = [
        night_sections.cohorts_differ("406 people in hospital, and means over its folds"),
        *(_table_3(evidence, settings, minutes, clinical) for minutes in settings.horizons_min),
    ]
    if not clinical:
        table_3.insert(
            1,
            Text(
                "The arms with clinical data were skipped: there is none that varies "
                "between training patients. Give it with --clinical."
            ),
        )
    table_4: list[Block] = [
        Text(
            "Importance is the forest's, averaged over folds and scaled to the greatest. Direction "
            "is the sign of the lasso's coefficient in most folds: + means that a higher value "
            "raises the risk when the other predictors stay as they are. Related predictors can "
            "share out an effect, or take opposite signs."
        ),
        *(_table_4(models, minutes, clinical) for minutes in settings.horizons_min),
    ]
    method = (
        f"After Berikov et al. 2022. Eight features of the last {settings.window_slots * SLOT_MIN} "
        f"minutes predict a low of at least {settings.low_slots * SLOT_MIN} minutes, from "
        f"{settings.night_start} to {settings.night_end}. Of {nights['recorded'].sum():,.0f} "
        f"nights, {nights['used'].sum():,.0f} are used; the others lie in dropped periods or have "
        f"a gap of {settings.long_gap_slots * SLOT_MIN} minutes or more. The study's own model was "
        f"fixed beforehand: {settings.learner}, sampling {settings.sampling}, CGM alone. Scaling, "
        "imputation and resampling see training windows only, and every night window of a held-out "
        "patient is scored."
    )
    return night_sections.night_page(
        evidence,
        title="Night lows from eight features",
        horizons_min=settings.horizons_min,
        sections={
            "Learners and sampling": table_3,
            "Predictors": table_4,
            "What ungrouped folds would claim": _grouping(evidence, settings.horizons_min[-1]),
        },
        method=[Text(method)],
    )
