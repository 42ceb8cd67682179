"""Imported once, by the process that every worker is then a copy of."""

import gc
import importlib

gc.disable()  # nothing that an import makes is garbage
importlib.import_module("glyco_pipeline.steps.patient_batches")
importlib.import_module("glyco_pipeline.store.suites").load_library()
gc.freeze()  # or each copy's collector would touch, and so duplicate, all of this memory
gc.enable()
