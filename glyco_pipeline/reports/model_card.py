"""The model card stored with each registered version."""

import json
import re
from typing import Any

from glyco_pipeline.reports.blocks import DISCLAIMER, MOST_LISTED_PATIENTS, UNDEFINED
from glyco_pipeline.store.artifacts import Step, now


def markdown_text(text: object) -> str:
    """Escaped, so that a user's text is never markup, a link or a remote image."""
    return re.sub(r"([\\`*_\[\]<>|&!#~:@])", r"\\\1", str(text))


def markdown_table(rows: list[dict[str, Any]]) -> str:
    if not rows:
        return "None."
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(markdown_text, cells))} |" for cells in lines)


def model_card(
    step: Step, details: dict[str, Any], question: str, caveat: str | None, code_version: str
) -> str:
    assessment = details["assessment"]
    by_model = assessment["scores"]
    scores = [
        {"count": count}
        | {model: values.get(count) or UNDEFINED for model, values in by_model.items()}
        for count in by_model[details["study"]]
    ]
    warnings = "".join(
        f"**This model {markdown_text(warning)}.**\n\n"
        for warning in filter(None, [caveat, *assessment["warnings"]])
    )
    models = [
        {key: round(value, 4) if isinstance(value, float) else value for key, value in row.items()}
        for row in details["models"]
    ]
    patients = [
        {"patient": patient, "files": len(step.sources[patient]), "reserved from": start}
        for patient, start in details["reserved_from"].items()
    ]
    is_listed = len(patients) <= MOST_LISTED_PATIENTS
    who = f"the {len(patients)} people below" if is_listed else f"{len(patients):,} people"
    listed = markdown_table(patients) if is_listed else "stamp.json has each person's reserve."
    assessed = details.get("assessed_patients", len(patients))
    sampled = f" The scores are of a sample of {assessed:,} people." * (assessed < len(patients))
    verdicts = "\n\n".join(f"The verdict {markdown_text(each)}" for each in assessment["verdicts"])
    simulated = "**Trained on simulated data.** " if details["is_simulated"] else ""
    return f"""# {markdown_text(details["study"])} {step.folder.name}

{question}

{warnings}{simulated}{DISCLAIMER}

Made {now()} by glyco\\_pipeline {code_version}, profile {step.settings["profile"]}, seed \
{step.settings["seed"]}. stamp.json lists every raw file with its SHA-256.

## Score on the reserve

The last {step.settings["reserve_fraction"]:.0%} of each recording was kept out of training. These
are later days of people the model knows. For people it has not seen, read the study's report.\
{sampled}

{markdown_table(scores)}

{verdicts}

The check for leaks: {markdown_text(assessment["leak_check"]["note"])}.

## Limits

It was fitted to {who} and their sensors, and has had no clinical
validation. It knows nothing of other populations, and predicts only where there is a reading.

## Training

{markdown_table(models)}

{listed}

## Settings

```json
{json.dumps(step.settings, indent=1)}
```
"""
