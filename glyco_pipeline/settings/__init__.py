"""The sections of the settings, their loading, the standing orders, and the project."""
