"""The `[reading]` section of the settings."""

from pydantic import Field

from glyco_pipeline.settings import Section


class Reading(Section):
    """How raw files are read."""

    max_file_mb: int = Field(default=200, ge=1, description="A larger file is set aside unread.")
    max_gap_days: int = Field(
        default=366, ge=2, description="Rows this far from a patient's main recording are rejected."
    )
    max_span_days: int = Field(
        default=3660, ge=1, description="Longest recording of one patient; older rows are rejected."
    )
