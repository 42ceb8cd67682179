"""From CGM files to evaluated glucose alarms. Research software, not a medical device.

The names in `__all__` are the public Python API. Every other module is internal.
"""

from glyco_pipeline.api import dataset, predict
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.user_models.declarations import Alarm, Forecast
from glyco_pipeline.version import __version__

__all__ = ["Alarm", "Forecast", "GlycoError", "InputError", "__version__", "dataset", "predict"]
