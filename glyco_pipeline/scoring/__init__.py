"""Episodes, alarms, the two event scores and the rule baselines."""
