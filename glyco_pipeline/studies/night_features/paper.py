"""The figures that Berikov et al. 2022 report on 406 hospital patients."""

# Table 3. (horizon, sampling): sensitivity %, specificity % and AUC of the forest, the lasso and
# the network, each without and then with clinical data.
_TABLE_3 = {
    (15, "over"): "93.6 90.1 .958, 90.9 91.8 .953, 93.6 91.9 .962, 93.0 93.0 .968, "
    "90.5 91.4 .946, 90.8 89.1 .935",
    (15, "none"): "91.8 91.1 .959, 94.5 91.4 .970, 93.6 91.2 .957, 92.4 92.3 .958, "
    "88.6 92.6 .934, 90.3 91.0 .935",
    (15, "under"): "88.2 92.7 .953, 92.3 90.6 .956, 90.5 91.4 .947, 90.8 91.2 .947, "
    "90.0 90.2 .947, 91.9 88.9 .945",
    (30, "over"): "87.6 88.9 .927, 86.6 87.0 .911, 90.4 87.5 .932, 91.0 87.7 .940, "
    "87.6 88.0 .918, 84.6 87.2 .881",
    (30, "none"): "87.1 87.1 .920, 90.4 87.4 .942, 87.1 90.8 .928, 86.9 90.3 .933, "
    "86.6 88.7 .924, 83.3 86.3 .881",
    (30, "under"): "89.5 86.5 .912, 92.4 85.3 .923, 85.1 89.5 .913, 90.3 86.7 .920, "
    "85.1 87.5 .908, 85.2 84.8 .901",
}
_ARMS = [(learner, has) for learner in ("forest", "lasso", "network") for has in (False, True)]
# (horizon, sampling, learner, has clinical data): sensitivity %, specificity %, AUC
SCORES = {
    (*row, *arm): tuple(map(float, cell.split()))
    for row, cells in _TABLE_3.items()
    for arm, cell in zip(_ARMS, cells.split(","), strict=True)
}

# Table 4, as far as it lists CGM features: importance and direction.
PREDICTORS = {
    15: {
        "Minimum": "1.000, -",
        "LBGI": "0.786, +",
        "DLV": "0.723, +",
        "CONGA-1": "0.625, +",
        "LC": "0.542, -",
    },
    30: {"Minimum": "1.000, -", "LBGI": "0.845, +", "DLV": "0.589, +"},
}
