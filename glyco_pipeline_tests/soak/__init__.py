"""`make soak`: kill commands at seeded random moments, and check the home after each kill."""
