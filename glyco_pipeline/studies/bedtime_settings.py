"""The settings of `bedtime`."""

from fnmatch import fnmatchcase
from typing import Annotated, Literal, get_args

from pydantic import Field, field_validator

from glyco_pipeline.settings.sections import Count, Dropout, Simulation, TimeSplitSection

NAME = "bedtime"
Candidate = Literal["glucose", "day", "history", "cgm_network"]
Input = Literal["cgm", "rai", "ra", "glut4"]  # in the order in which the ablation adds them
INPUTS: tuple[Input, ...] = get_args(Input)
_INSULIN = ("basal", "boluses")
_STREAMS_OF = {"cgm": (), "rai": _INSULIN, "ra": ("meals",), "glut4": _INSULIN}


class Bedtime(Simulation, TimeSplitSection):
    """The choice of a model, and the thesis's network. What is left unset follows the profile."""

    candidates: list[Candidate] = Field(
        default=list(get_args(Candidate)),
        min_length=1,
        description="Models of glucose alone, of which validation chooses the study's own.",
    )
    validation_folds: int = Field(
        default=4, ge=2, description="Folds of the training people that judge a candidate."
    )
    use_thesis_network: bool = Field(
        default=False, description="The thesis's network is the study's own model, unchosen."
    )
    inputs: list[Input] = Field(
        default=list(INPUTS), min_length=1, description="The branches of the thesis's network."
    )
    night_basal: Literal["expected", "delivered"] = Field(
        default="expected",
        description="`delivered` is the thesis's form, unknown at bedtime. Implies "
        "`use_thesis_network`.",
    )
    second_cohort: list[str] = Field(
        default=[], description="Patterns of ids that no fold trains on, and are scored apart."
    )
    longest_gap_slots: int = Field(
        default=24, ge=0, le=144, description="A day or night with a longer gap is left out."
    )
    neighbours: int = Field(default=3, ge=1, description="Days that impute a missing reading.")
    scaling: Literal["each_input", "each_step"] = Field(
        default="each_input", description="What gets a z-score of its own."
    )
    step_min: int = Field(default=30, description="The inputs are means over this many minutes.")
    trials: int = Field(default=10, ge=1, description="Draws of the random search.")
    search_folds: int = Field(default=5, ge=2, description="Stratified folds that judge a draw.")
    units: list[Count] = Field(default=[8], min_length=1, description="LSTM widths to draw from.")
    l2_factors: list[Annotated[float, Field(ge=0)]] = Field(
        default=[0.00001, 0.001, 0.1], min_length=1, description="L2 factors to draw from."
    )
    dropouts: list[Dropout] = Field(
        default=[0.4, 0.6, 0.8], min_length=1, description="Dropout rates to draw from."
    )
    learning_rates: list[Annotated[float, Field(gt=0)]] = Field(
        default=[0.001, 0.01, 0.1], min_length=1, description="Adam's step sizes to draw from."
    )
    initializers: list[Literal["random_normal", "glorot_normal", "he_normal"]] = Field(
        default=["random_normal", "glorot_normal", "he_normal"],
        min_length=1,
        description="Initializers to draw from.",
    )
    epochs: list[Count] = Field(default=[20, 40], min_length=1, description="Epochs to draw from.")
    batch_sizes: list[Count] = Field(
        default=[64], min_length=1, description="Batches to draw from."
    )
    dropout_passes: int = Field(default=500, ge=2, description="Passes that measure uncertainty.")

    @field_validator("inputs")
    @classmethod
    def _in_order(cls, names: list[str]) -> list[str]:
        return [name for name in INPUTS if name in names]

    @field_validator("step_min")
    @classmethod
    def _check_step(cls, minutes: int) -> int:
        if minutes not in (5, 10, 15, 20, 30, 60):
            raise ValueError("give 5, 10, 15, 20, 30 or 60")
        return minutes

    def is_in_second_cohort(self, patient: str) -> bool:
        return any(fnmatchcase(patient, pattern) for pattern in self.second_cohort)

    @property
    def is_thesis_own(self) -> bool:
        return self.use_thesis_network or self.caveat is not None

    @property
    def thesis_model(self) -> str:
        """What the thesis's network is called in predictions."""
        return NAME if self.is_thesis_own else f"{NAME}:thesis"

    @property
    def arms(self) -> dict[str, tuple[list[str], str]]:
        """Each network's inputs and night basal, by its name: the whole one, then its rivals."""
        inputs: list[str] = list(self.inputs)
        arms: dict[str, tuple[list[str], str]] = {self.thesis_model: (inputs, self.night_basal)}
        for count in range(1, len(inputs)):
            arms[f"{NAME}:{'+'.join(inputs[:count])}"] = inputs[:count], self.night_basal
        if "basal" in self.thesis_streams:
            other = "delivered" if self.night_basal == "expected" else "expected"
            arms[f"{NAME}:{other}_basal"] = inputs, other
        return arms

    @property
    def caveat(self) -> str | None:
        is_leaky = self.night_basal == "delivered" and "basal" in self.thesis_streams
        return (
            "uses the basal delivered after bedtime, so it is no prediction" if is_leaky else None
        )

    @property
    def thesis_streams(self) -> list[str]:
        return list(dict.fromkeys(stream for name in self.inputs for stream in _STREAMS_OF[name]))

    @property
    def streams(self) -> list[str]:
        return self.thesis_streams if self.is_thesis_own else []


PUBLISHED = {
    "scaling": "each_step",
    "step_min": 5,
    "trials": 20,  # the thesis gives no number
    "units": [32, 64, 128],
    "epochs": [20, 50, 100],
    "batch_sizes": [16, 32, 64],
}
