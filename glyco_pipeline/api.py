"""The public Python functions. `glyco_pipeline` re-exports them."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from glyco_pipeline.errors import InputError

if TYPE_CHECKING:
    from glyco_pipeline.steps.dataset import Dataset
    from glyco_pipeline.steps.prediction import Prediction

PathText = str | PathLike[str]


def predict(
    path: PathText,
    home: PathText | None = None,
    *,
    study: str | None = None,
    config: PathText | None = None,
    clinical: PathText | None = None,
    trust_code: bool = False,
    report: PathText | None = None,
    bundled: bool = False,
) -> "Prediction":
    """Score the recordings in a file or folder with the study's promoted model.

    With `bundled`, the model that ships in the package is used, and no home is read. `study` is
    `early_warning` then, and otherwise `day_night`, unless it is given.

    The recordings are prepared exactly as the model's training data was, except that the
    missingness rule does not apply. `config` names a TOML file whose `[reading]`, `[scoring]` and
    operating point override the version's own. `clinical` names a CSV with body weights, for
    `bedtime`; without it the home's own is used. `trust_code` lets a user's model from somebody
    else's home run the code that is stored with it. `report` names an HTML file for an alarm's
    counts and traces. Nothing is written to the home.

    Raises `InputError` if there is no promoted model or no usable recording.
    """
    from glyco_pipeline.settings.loading import read_config
    from glyco_pipeline.settings.project import recall_project
    from glyco_pipeline.steps.prediction import (
        predict_recordings,
        predict_with_bundled,
        write_replay,
    )
    from glyco_pipeline.store.home import open_home

    if report and Path(report).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{report}: the report is a page, so its name must end in .html")
    layer = read_config(None if config is None else Path(config))
    if bundled:
        scored = predict_with_bundled(Path(path), study or "early_warning", layer, bool(report))
    elif home is None:
        raise InputError("give a home with a promoted model, or ask for the bundled model")
    else:
        project = recall_project(open_home(Path(home)))
        weights = None if clinical is None else Path(clinical)
        scored = predict_recordings(
            project, Path(path), study or "day_night", layer, weights, trust_code, bool(report)
        )
    if report:
        write_replay(scored, Path(report))
    return scored


def dataset(
    home: PathText,
    *,
    history_min: int = 60,
    inputs: Sequence[str] = (),
    patients: Sequence[str] | None = None,
) -> "Dataset":
    """A home's `samples`, `labels` and `folds` as frames, with one row a prediction slot.

    Samples hold `history_min` of glucose and any `inputs` of "insulin", "meals" and "clock", as
    `Alarm` and `Forecast` see them. `patients` limits samples and labels to some of a large cohort.
    Predictions made from them can be given to `glyco score`.
    """
    from glyco_pipeline.settings.project import recall_project
    from glyco_pipeline.steps.dataset import build_dataset
    from glyco_pipeline.store.home import open_home

    chosen = None if patients is None else [str(patient) for patient in patients]
    return build_dataset(recall_project(open_home(Path(home))), history_min, list(inputs), chosen)
