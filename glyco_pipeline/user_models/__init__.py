"""A user's own model as a study: declared in their file, loaded only when they ask."""
