"""The sections of the settings, their loading, and the project that they describe."""
