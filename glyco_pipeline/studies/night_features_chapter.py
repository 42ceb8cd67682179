"""The tables of Berikov et al. 2022, for the report of `night_features`."""

from itertools import product

import numpy as np
import pandas as pd

from glyco_pipeline.reports.blocks import Block, Evidence, Folded, Table, Text, number, plural
from glyco_pipeline.scoring.baselines import BASELINES
from glyco_pipeline.scoring.night_folds import fold_scores, sampling_anova
from glyco_pipeline.settings.sections import (
    SLOT_MIN,
    Folds,
)
from glyco_pipeline.studies.night_features_task import LEARNERS, NAME, SAMPLINGS, NightFeatures
from glyco_pipeline.tasks.base import Chapter
from glyco_pipeline.tasks.night_alarm import NightAlarmTask, auc_cells, cohorts_differ, mean_and_sd

# The paper's Table 3. (horizon, sampling): a line each for the forest, the lasso and the network,
# without and then with clinical data. Each is mean and SD of sensitivity %, specificity % and AUC.
_TABLE_3 = {
    (15, "over"): (
        ("93.6 3.4 90.1 2.4 .958 .011", "90.9 2.8 91.8 2.3 .953 .012"),
        ("93.6 1.9 91.9 2.2 .962 .010", "93.0 3.0 93.0 2.0 .968 .014"),
        ("90.5 5.9 91.4 1.6 .946 .032", "90.8 2.5 89.1 4.5 .935 .029"),
    ),
    (15, "none"): (
        ("91.8 1.2 91.1 3.9 .959 .020", "94.5 2.6 91.4 3.3 .97 .017"),
        ("93.6 3.4 91.2 2.5 .957 .021", "92.4 2.5 92.3 3.7 .958 .025"),
        ("88.6 3.6 92.6 3.1 .934 .032", "90.3 3.1 91.0 1.6 .935 .027"),
    ),
    (15, "under"): (
        ("88.2 5.2 92.7 2.1 .953 .023", "92.3 3.4 90.6 1.3 .956 .009"),
        ("90.5 6.7 91.4 1.4 .947 .036", "90.8 4.7 91.2 2.4 .947 .018"),
        ("90.0 4.7 90.2 2.8 .947 .033", "91.9 3.7 88.9 3.6 .945 .017"),
    ),
    (30, "over"): (
        ("87.6 1.9 88.9 3.1 .927 .03", "86.6 3.6 87.0 2.6 .911 .019"),
        ("90.4 1.7 87.5 2.2 .932 .06", "91.0 3.5 87.7 3.7 .94 .012"),
        ("87.6 3.9 88.0 4.0 .918 .031", "84.6 5.2 87.2 5.5 .881 .034"),
    ),
    (30, "none"): (
        ("87.1 4.6 87.1 6.0 .92 .036", "90.4 4.7 87.4 1.6 .942 .028"),
        ("87.1 4.0 90.8 1.9 .928 .012", "86.9 4.0 90.3 1.9 .933 .012"),
        ("86.6 3.2 88.7 2.2 .924 .018", "83.3 4.2 86.3 2.8 .881 .049"),
    ),
    (30, "under"): (
        ("89.5 3.6 86.5 2.8 .912 .031", "92.4 3.1 85.3 1.2 .923 .021"),
        ("85.1 5.6 89.5 1.8 .913 .027", "90.3 3.2 86.7 1.9 .92 .03"),
        ("85.1 5.3 87.5 2.7 .908 .028", "85.2 3.6 84.8 2.2 .901 .023"),
    ),
}
# By horizon, sampling, learner and whether it has clinical data.
PAPER_SCORES = {
    (*row, learner, has_clinical): tuple(map(float, cell.split()))
    for row, lines in _TABLE_3.items()
    for learner, line in zip(LEARNERS, lines, strict=True)
    for has_clinical, cell in zip((False, True), line, strict=True)
}
# Its Table 4: importance and direction.
_PAPER_PREDICTORS = {
    15: {
        "Minimum": "1.000, -",
        "LBGI": "0.786, +",
        "DLV": "0.723, +",
        "CONGA-1": "0.625, +",
        "LC": "0.542, -",
        "proteinuria": "0.494, +",
        "basal insulin dose": "0.488, +",
        "diabetes duration": "0.457, +",
        "autonomic neuropathy": "0.383, +",
        "HbA1c": "0.379, -",
    },
    30: {
        "Minimum": "1.000, -",
        "LBGI": "0.845, +",
        "daily insulin dose": "0.770, +",
        "HbA1c": "0.698, -",
        "diabetes duration": "0.693, +",
        "basal insulin dose": "0.666, +",
        "proteinuria": "0.653, +",
        "eGFR": "0.652, +",
        "DLV": "0.589, +",
        "BMI": "0.577, -",
    },
}
_DATA = {False: "CGM", True: "CGM + clinical"}
_PREDICTORS_SHOWN = 12


def held_out_in(task: NightAlarmTask, evidence: Evidence) -> dict[str, str]:
    """Each patient's fold. The same patients, seed and number of folds give the same folds."""
    patients = evidence.cohort.table("patients").query("is_included")
    group_of = patients.set_index("patient_id")["group_id"].to_dict()
    folds = task.folds(group_of, Folds(count=evidence.total_folds))
    return {patient: fold.name for fold in folds for patient in fold.held_out}


def _arms(settings: NightFeatures, clinical: bool) -> dict[str, tuple[str, str, bool]]:
    arms = product(LEARNERS, SAMPLINGS, sorted({False, clinical}))
    return {settings.model_name(*arm): arm for arm in arms}


def _table_3(
    evidence: Evidence, folds: pd.DataFrame, arms: dict[str, tuple[str, str, bool]], minutes: int
) -> list[Block]:
    over_folds, pooled, folds = [], [], folds[folds["horizon_min"] == minutes]
    for model in (*arms, *BASELINES):
        learner, sampling, has_clinical = arms.get(model, (f"{model} rule", "", False))
        labels = {"Learner": learner, "Sampling": sampling, "Data": _DATA[has_clinical]}
        own = folds[folds["model"] == model]
        printed = PAPER_SCORES.get((minutes, sampling, learner, has_clinical))
        over_folds.append(
            {
                **labels,
                "Se, %": mean_and_sd(100 * own["sensitivity"], ".1f"),
                "Sp, %": mean_and_sd(100 * own["specificity"], ".1f"),
                "AUC": mean_and_sd(own["roc_auc"], ".3f"),
                "Paper: Se": "{:.1f} ({:.1f})".format(*printed[:2]) if printed else "",
                "Paper: Sp": "{:.1f} ({:.1f})".format(*printed[2:4]) if printed else "",
                "Paper: AUC": "{:.3f} ({:.3f})".format(*printed[4:]) if printed else "",
            }
        )
        counts = {name.upper(): f"{own[name].sum():,}" for name in ("tp", "fp", "fn", "tn")}
        scores = evidence.scores(model, "hypo", horizon_min=minutes)
        pooled.append(labels | counts | auc_cells(scores))
    with_low = folds.loc[folds["model"] == NAME, "roc_auc"].count()
    caption = (
        f"Table 3, {minutes} minutes ahead: per window, mean (SD) over folds. Se and AUC are of "
        f"the {plural(with_low, 'fold')} with a low, of {folds['fold'].nunique()}."
    )
    return [
        Table(caption, over_folds, label_columns=3, key=f"table_3_{minutes}_min"),
        Folded(
            f"{minutes} minutes ahead, pooled",
            [Table("Windows of all held-out patients, with 95% intervals.", pooled, 3)],
        ),
    ]


def _sampling(folds: pd.DataFrame, arms: dict[str, tuple[str, str, bool]]) -> list[Block]:
    means = folds.groupby(["model", "horizon_min"])["roc_auc"].mean()
    columns = ["learner", "sampling", "roc_auc"]
    ours = pd.DataFrame(
        [(*arms[model][:2], auc) for (model, _), auc in means.items() if model in arms],
        columns=columns,
    )
    theirs = pd.DataFrame(
        [(key[2], key[1], printed[4]) for key, printed in PAPER_SCORES.items()], columns=columns
    )
    rows = []
    for name, learners in {"all": LEARNERS, **{one: (one,) for one in LEARNERS}}.items():
        own, printed = (aucs[aucs["learner"].isin(learners)] for aucs in (ours, theirs))
        by_sampling, (f, p) = own.groupby("sampling")["roc_auc"].mean(), sampling_anova(own)
        rows.append(
            {"Learner": name}
            | {f"AUC: {sampling}": number(by_sampling.get(sampling)) for sampling in SAMPLINGS}
            | {"F": number(f, ".2f"), "p": number(p, ".2f")}
            | {"p of the paper's Table 3": number(sampling_anova(printed)[1], ".2f")}
        )
    return [
        Text(
            "An observation is one mean AUC of Table 3. The paper does not say so, but its own "
            "table then gives the p of 0.8 that it reports. The arms share their windows, so the "
            "observations are not independent, and p is only a rough guide."
        ),
        Table("One-way ANOVA of the effect of sampling on AUC.", rows, key="sampling_anova"),
    ]


def _table_4(models: pd.DataFrame, minutes: int, clinical: bool) -> list[Block]:
    chosen = models[(models["horizon_min"] == minutes) & (models["has_clinical"] == clinical)]
    importances, coefficients = (
        pd.DataFrame(list(chosen.loc[chosen["learner"] == learner, "predictors"].dropna())).fillna(
            0
        )
        for learner in ("forest", "lasso")
    )
    rows, printed = [], _PAPER_PREDICTORS.get(minutes, {})
    for name in importances.mean().nlargest(_PREDICTORS_SHOWN).index:
        sign = int(np.sign(coefficients[name]).median())
        agreeing = (np.sign(coefficients[name]) == sign).sum()
        rows.append(
            {
                "Predictor": name,
                "Importance": mean_and_sd(importances[name] / importances.mean().max(), ".3f"),
                "Direction": {1: "+", -1: "-", 0: "none"}[sign],
                "Folds that agree": f"{agreeing} of {len(coefficients)}",
                "Paper": printed.get(name, ""),
            }
        )
    blocks: list[Block] = [
        Table(f"Table 4, {minutes} minutes ahead.", rows, key=f"table_4_{minutes}_min")
    ]
    shown = {row["Predictor"] for row in rows}
    if others := [f"{name} ({cell})" for name, cell in printed.items() if name not in shown]:
        blocks.append(Text(f"The rest of the paper's ten: {'; '.join(others)}."))
    return blocks


def _grouping(evidence: Evidence, minutes: int) -> list[Block]:
    aucs = evidence.tables["grouping"].set_index(["learner", "has_clinical", "folds"])
    if aucs.empty:
        return [Text("This comparison needs at least two scored patients with usable nights.")]
    rows = []
    for (learner, has_clinical), arm in aucs.groupby(level=[0, 1]):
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


def chapter(task: NightAlarmTask, evidence: Evidence) -> Chapter:
    settings = task.settings
    models = pd.DataFrame(model for fold in evidence.models.values() for model in fold)
    clinical, nights = bool(models["has_clinical"].any()), evidence.tables["nights"]
    windows = task.samples(evidence.cohort.only(evidence.scored_patients))
    windows["fold"] = windows["patient_id"].map(held_out_in(task, evidence))
    folds = fold_scores(evidence.predictions, windows, task.windowing)
    arms, horizons = _arms(settings, clinical), settings.horizons_min
    table_3: list[Block] = [
        cohorts_differ("406 people in hospital"),
        *(block for minutes in horizons for block in _table_3(evidence, folds, arms, minutes)),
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
            "Importance is the forest's: mean (SD) over folds, scaled to the greatest. Direction "
            "is the sign of the lasso's coefficient in most folds: + means that a higher value "
            "raises the risk when the other predictors stay as they are. Related predictors can "
            "share out an effect, or take opposite signs."
        ),
        *(block for minutes in horizons for block in _table_4(models, minutes, clinical)),
    ]
    method = (
        f"After Berikov et al. 2022. Eight features of the last {settings.window_slots * SLOT_MIN} "
        f"minutes predict a low of at least {settings.low_slots * SLOT_MIN} minutes, from "
        f"{settings.night_start} to {settings.night_end}. Of {nights['recorded'].sum():,.0f} "
        f"nights, {nights['used'].sum():,.0f} are used; the others lie in dropped periods or have "
        f"a gap of {settings.long_gap_slots * SLOT_MIN} minutes or more. The model behind the "
        f"study's probabilities was fixed beforehand: {settings.learner}, sampling "
        f"{settings.sampling}, CGM alone. Scaling, imputation and resampling see training windows "
        "only, and every night window of a held-out patient is scored."
    )
    return Chapter(
        title="Night lows from eight features",
        sections={
            "Learners and sampling": table_3,
            "Does sampling matter?": _sampling(folds, arms),
            "Predictors": table_4,
            "What ungrouped folds would claim": _grouping(evidence, settings.horizons_min[-1]),
        },
        method=[Text(method)],
    )
