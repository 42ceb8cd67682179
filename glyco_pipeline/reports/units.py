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

    def number(self, mg_dl: float, decimals: int = 0) -> str:
        """`decimals` is for mg/dL; mmol/L gets one more."""
        if pd.isna(mg_dl):
            return UNDEFINED
        return f"{self.convert(mg_dl):.{decimals + self.is_molar}f}"

    def text(self, mg_dl: float, decimals: int = 0) -> str:
        return f"{self.number(mg_dl, decimals)} {self.name}"
