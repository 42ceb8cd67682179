"""What each artifact is made from, and how. The Dagster assets are thin shells over these."""
