"""The standard parts of `bedtime`'s report: whose model it is, and how it does beside rivals."""

from dataclasses import dataclass

from glyco_pipeline.reports import bedtime_figures
from glyco_pipeline.reports.blocks import (
    Block,
    Evidence,
    Figure,
    Scores,
    Table,
    Text,
    difference_cell,
    number,
    plural,
)
from glyco_pipeline.scoring.bedtime_metrics import (
    GLUCOSE,
    LATER_NIGHTS,
    LOGISTIC,
    RECENT_NIGHTS,
    SECOND_COHORT,
    WITHIN,
    gain_over,
    with_outcomes,
)

_SPLITS = {"": "Patients left out", LATER_NIGHTS: "Later nights", SECOND_COHORT: "Second cohort"}


def scores_of(evidence: Evidence, model: str) -> Scores:
    """Look up one model's metrics. All have one horizon, the length of the night."""
    night_min = evidence.tables["metrics"]["horizon_min"].iloc[0]
    return evidence.scores(model, "hypo", "night", "all", night_min)


def splits_of(evidence: Evidence, model: str | None = None) -> dict[str, str]:
    """Give the titles of the splits on which a model, or the study's own, was scored, by ending."""
    scored, model = set(evidence.tables["metrics"]["model"]), model or evidence.study
    return {ending: title for ending, title in _SPLITS.items() if model + ending in scored}


@dataclass(frozen=True)
class BedtimeReport:
    evidence: Evidence
    thesis_model: str  # in predictions; the study's name if the thesis's network is its own model
    own_names: dict[str, str]  # in words, what the study's own model is, by the split's ending

    def _described(self, ending: str) -> dict[str, str]:
        """Say what each main model is."""
        return {
            self.thesis_model: "the thesis's network",
            self.evidence.study: self.own_names[ending],
            RECENT_NIGHTS: "the person's usual night minimum so far",
            GLUCOSE: "glucose at bedtime alone",
            LOGISTIC: "our baseline on the thesis's inputs",
        }

    @property
    def _models(self) -> tuple[str, ...]:
        names = self.evidence.study, self.thesis_model, RECENT_NIGHTS, GLUCOSE, LOGISTIC
        return tuple(dict.fromkeys(names))

    def _shown(self, ending: str) -> dict[str, Scores]:
        """Give the scores of the main models that a split has."""
        scores = {model: scores_of(self.evidence, model + ending) for model in self._models}
        return {model: of for model, of in scores.items() if len(of.rows)}

    def _own_sentence(self, ending: str) -> str:
        model = self.evidence.study + ending
        own, recent, glucose = (
            scores_of(self.evidence, name + ending)
            for name in (self.evidence.study, RECENT_NIGHTS, GLUCOSE)
        )
        verdict = self.evidence.verdicts(model)[RECENT_NIGHTS + ending]
        sentence = (
            f"{_SPLITS[ending]}: on {own.text('nights', ',.0f')} nights, "
            f"{own.text('nights_with_low', ',.0f')} of them with a low, {self.own_names[ending]} "
            f"({model}) has an AUC of {own.with_interval('roc_auc', '.2f')}. The person's usual "
            f"night minimum so far ({RECENT_NIGHTS}), which tells who is often low, has "
            f"{recent.text('roc_auc', '.2f')}, and bedtime glucose alone "
            f"{glucose.text('roc_auc', '.2f')}. Within a patient, the three have "
            f"{own.text(WITHIN, '.2f')}, {recent.text(WITHIN, '.2f')} and "
            f"{glucose.text(WITHIN, '.2f')}. {verdict['sentence']}"
        )
        if filled := verdict["nights_filled"]:
            sentence += f" On {plural(filled, 'night')} it had no risk, and was given the rival's."
        return sentence

    def _thesis_sentence(self, ending: str) -> str:
        """Give the thesis's network beside the study's own model and the rival, on its nights."""
        model = self.thesis_model + ending
        if not (by_rival := self.evidence.verdicts(model)):
            return f"{_SPLITS[ending]}: the thesis's network was not scored."
        thesis = by_rival[RECENT_NIGHTS + ending]
        own = self.evidence.verdicts(self.evidence.study + ending)[model]
        return (
            f"{_SPLITS[ending]}: on the {plural(thesis['nights'], 'night')} that it serves, the "
            f"thesis's network ({model}) has an AUC of {number(thesis['roc_auc'], '.2f')}, where "
            f"ours has {number(own['roc_auc'], '.2f')} and {RECENT_NIGHTS} "
            f"{number(thesis['roc_auc_of_rival'], '.2f')}. For the thesis's network against "
            f"{RECENT_NIGHTS}, the verdict is {thesis['verdict']}."
        )

    def sentences(self) -> list[str]:
        """Give the opening: for each split, the study's own model, and the thesis's beside it."""
        sentences = []
        for ending in splits_of(self.evidence):
            sentences.append(self._own_sentence(ending))
            if self.thesis_model != self.evidence.study:
                sentences.append(self._thesis_sentence(ending))
        return sentences

    def _differences(self) -> Table:
        rows = [
            {
                "Model": row["model"],
                "Against": row["rival"],
                "Verdict": row["verdict"],
                "Nights": f"{row['nights']:,}",
                "AUC": difference_cell(row, "roc_auc", "+.3f"),
                "Brier score": difference_cell(row, "brier_score", "+.3f"),
            }
            for row in self.evidence.tables["verdicts"].to_dict("records")
        ]
        caption = (
            "Each model minus its rival, on the same nights. In brackets, the paired jackknife "
            "intervals over people that decide the verdict: at 97.5% each, for 95% over both. A "
            "model is better only if it is clearly ahead on one count by enough to matter (0.01 of "
            "AUC, or 2% of the Brier score, which is better when lower), and behind by that much "
            "on neither."
        )
        return Table(caption, rows, label_columns=3, key="bedtime_verdicts")

    def _headline(self) -> Table:
        study = self.evidence.study
        rows = [
            {
                "Split": title,
                "Model": model,
                "What it is": self._described(ending)[model],
                "Nights": scores.text("nights", ",.0f"),
                "AUC": scores.with_interval("roc_auc"),
                f"Over {study}": scores.with_interval(gain_over(study), "+.3f"),
                "AUC within patients": scores.with_interval(WITHIN),
                "Recall": scores.text("sensitivity", ".2f"),
                "Specificity": scores.text("specificity", ".2f"),
                "Brier": scores.text("brier_score"),
            }
            for ending, title in splits_of(self.evidence).items()
            for model, scores in self._shown(ending).items()
        ]
        caption = (
            "In brackets, 95% bootstrap intervals over patients. A difference is over the nights "
            "that both models have. The pooled AUC also rewards telling who is often low; that "
            "within patients only rewards telling which night."
        )
        return Table(caption, rows, label_columns=3, key="bedtime_scores")

    def verdict_blocks(self) -> list[Block]:
        evidence, splits = self.evidence, splits_of(self.evidence)
        note = Text(
            "Later nights is the thesis's split: one model trains on everybody's earlier nights, "
            "and so knows the people it is scored on. "
            + (
                "The second cohort is scored by the model of the later nights, which never saw it."
                if SECOND_COHORT in splits
                else "No second cohort was scored; the setting bedtime.second_cohort names one."
            )
        )
        rows = with_outcomes(evidence.predictions, evidence.tables["nights"])
        curves = bedtime_figures.roc_curves(rows, self._models, splits)
        return [
            self._headline(),
            self._differences(),
            note,
            Figure("ROC curves.", curves, key="roc"),
        ]

    def patients(self) -> Table:
        evidence = self.evidence
        ending, title = next(iter(splits_of(evidence).items()))
        scores, rows = self._shown(ending), []
        by_patient = dict(iter(evidence.tables["nights"].groupby("patient_id")))
        for patient in evidence.scored_patients:
            nights = by_patient.get(patient, evidence.tables["nights"][:0])
            row = {
                "Patient": patient,
                "Weight, kg": number(nights["weight_kg"].max(), ".0f"),
                "Usable evenings": str(len(nights)),
                "Basal assumed": number(nights["is_basal_assumed"].sum(min_count=1), ".0f"),
                "Nights judged": str(nights["has_low"].count()),
                "With a low": f"{nights['has_low'].sum():.0f}",
            }
            for model, of in scores.items():
                row[f"AUC, {model}"] = of.text("roc_auc", ".2f", patient)
            rows.append(row)
        return Table(f"AUCs are those of the split: {title.lower()}.", rows)
