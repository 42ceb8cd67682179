"""A Keras alarm. Run with: glyco run RAW --home H --model examples/gru.py:gru"""

import keras

import glyco_pipeline as glyco


def build(shape):
    """`shape` is (steps, channels)."""
    return keras.Sequential(
        [
            keras.Input(shape),
            keras.layers.GRU(16, unroll=True),  # unrolled, it compiles and exports well
            keras.layers.Dense(1, activation="sigmoid"),
        ]
    )


def slope(recording):
    """One row for each slot, from that slot and earlier ones."""
    return recording["glucose_mg_dl"].diff().fillna(0)


gru = glyco.Alarm(build, history_min=45, features=slope, members=2, max_rows=30_000)
