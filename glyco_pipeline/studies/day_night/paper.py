"""The figures that Mansour, Amroun and Habbas 2025 report on OhioT1DM."""

# (trained on, period, event): mean and SD over patients of precision, recall, specificity and F1.
SCORES = {
    # Table 2
    ("all", "all", "hypo"): ((0.766, 0.071), (0.591, 0.090), (0.979, 0.012), (0.668, 0.057)),
    ("all", "day", "hypo"): ((0.716, 0.159), (0.546, 0.070), (0.972, 0.011), (0.619, 0.078)),
    ("all", "night", "hypo"): ((0.784, 0.094), (0.594, 0.091), (0.981, 0.010), (0.676, 0.065)),
    ("all", "all", "hyper"): ((0.880, 0.065), (0.860, 0.062), (0.860, 0.039), (0.870, 0.059)),
    ("all", "day", "hyper"): ((0.883, 0.054), (0.836, 0.034), (0.821, 0.045), (0.859, 0.033)),
    ("all", "night", "hyper"): ((0.808, 0.065), (0.887, 0.053), (0.774, 0.084), (0.846, 0.062)),
    # Table 3
    ("day", "day", "hypo"): ((0.729, 0.181), (0.530, 0.077), (0.975, 0.007), (0.609, 0.082)),
    ("night", "night", "hypo"): ((0.731, 0.121), (0.628, 0.095), (0.974, 0.016), (0.675, 0.056)),
    ("day", "day", "hyper"): ((0.858, 0.062), (0.874, 0.044), (0.763, 0.051), (0.866, 0.035)),
    ("night", "night", "hyper"): ((0.798, 0.137), (0.882, 0.051), (0.760, 0.087), (0.838, 0.094)),
}

# The same key: mean, SD and median of predicted minus actual start, in slots.
DISTANCES = {
    # Table 4
    ("all", "all", "hypo"): (-0.417, 2.236, -2.0),
    ("all", "day", "hypo"): (-0.231, 2.306, -2.0),
    ("all", "night", "hypo"): (-0.495, 2.211, -2.0),
    ("all", "all", "hyper"): (-1.470, 1.457, -2.0),
    ("all", "day", "hyper"): (-1.338, 1.609, -2.0),
    ("all", "night", "hyper"): (-1.628, 1.235, -2.0),
    # Table 5
    ("day", "day", "hypo"): (-0.174, 2.329, -2.0),
    ("night", "night", "hypo"): (-0.553, 2.188, -2.0),
    ("day", "day", "hyper"): (-1.383, 1.548, -2.0),
    ("night", "night", "hyper"): (-1.622, 1.258, -2.0),
}
