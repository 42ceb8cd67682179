"""Show glucose in the reader's unit. Everything stored stays in mg/dL."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from glyco_pipeline.readers.values import MG_DL, MG_DL_PER_MMOL_L, MMOL_L

UNDEFINED = "\N{EN DASH}"


@dataclass(frozen=True)
class GlucoseUnit:
    name: str = MG_DL

    def __str__(self) -> str:
        return self.name

    @property
    def is_molar(self) -> bool:
        return self.name == MMOL_L

    def convert(self, mg_dl: Any) -> Any:
        """A number, an array or a column."""
        return mg_dl / MG_DL_PER_MMOL_L if self.is_molar else mg_dl

    def style(self, decimals: int = 0) -> str:
        """The format of a converted value. `decimals` is for mg/dL; mmol/L gets one more."""
        return f".{decimals + self.is_molar}f"

    def number(self, mg_dl: float, decimals: int = 0) -> str:
        return UNDEFINED if pd.isna(mg_dl) else format(self.convert(mg_dl), self.style(decimals))

    def text(self, mg_dl: float, decimals: int = 0) -> str:
        return f"{self.number(mg_dl, decimals)} {self.name}"
