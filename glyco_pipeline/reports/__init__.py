"""Reports: one self-contained HTML page a study, built from plain blocks."""
