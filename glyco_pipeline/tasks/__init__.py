"""What is asked: samples, folds, baselines, thresholds, scores and the standard report."""
