import numpy as np

from glyco_pipeline.models import training
from glyco_pipeline.models.attention_lstm import AttentionLstm
from glyco_pipeline.models.backend import tf
from glyco_pipeline.settings.loading import parse_settings

SMALL = AttentionLstm(features=2, horizons=2, filters=4, units=3, depth=2, dropout=0.2)


def test_each_horizon_equals_stock_keras_layers_and_the_papers_equations():
    rng = np.random.default_rng(0)
    weights = SMALL.initial_weights(rng)
    weights = {
        key: value + rng.normal(0, 0.3, value.shape).astype("f") for key, value in weights.items()
    }
    inputs = rng.normal(size=(7, 5, 2)).astype("f")
    chances, shares = training.predict(SMALL, weights, inputs), SMALL.attention(weights, inputs)
    layers = tf.keras.layers
    stock = tf.keras.Sequential(
        [
            tf.keras.Input((5, 2)),
            layers.Conv1D(4, 2, activation="relu"),
            *(layers.LSTM(3, return_sequences=True) for _ in range(2)),
        ]
    )
    for horizon in range(2):
        own = {key: value[horizon] for key, value in weights.items()}
        recurrent = [
            own[f"lstm{n}_{part}"] for n in range(2) for part in ("kernel", "recurrent", "bias")
        ]
        stock.set_weights([own["conv_kernel"].reshape(2, 2, 4), own["conv_bias"], *recurrent])
        states = stock(inputs).numpy()
        alpha = np.exp(states @ own["attention_kernel"])
        alpha /= alpha.sum(axis=1, keepdims=True)
        logit = (alpha * states).sum(axis=1) @ own["output_kernel"] + own["output_bias"]
        np.testing.assert_allclose(shares[:, horizon], alpha[..., 0], atol=1e-6)
        np.testing.assert_allclose(chances[:, horizon], 1 / (1 + np.exp(-logit[:, 0])), atol=1e-6)


def test_the_published_size_by_hand():
    paper = parse_settings({"profile": "published"}).for_study("night_attention")
    network = AttentionLstm(1, 1, paper.filters, paper.units, paper.depth, paper.dropout)
    size = sum(array.size for array in network.initial_weights(np.random.default_rng(0)).values())
    assert size == 3 * 256 + 4 * 128 * (256 + 129) + 4 * 128 * (128 + 129) + 128 + 129
    assert paper.horizons_min == [30, 40, 50, 60, 70, 80, 90, 100, 110, 120]


def test_fine_tuning_that_only_hurts_returns_the_weights_it_was_given():
    rng = np.random.default_rng(0)
    inputs, start = rng.normal(size=(64, 3, 2)).astype("f"), SMALL.initial_weights(rng)
    ones, zeros = (
        training.Samples(inputs, np.full((64, 2), v, "int32"), np.ones(64)) for v in (1, 0)
    )
    schedule = training.Schedule(0.05, 32, max_epochs=4, patience=2)
    assert training.fit(SMALL, ones, zeros, schedule, rng, start)[0] is start
    tuned, _ = training.fit(SMALL, ones, ones, schedule, rng, start)
    assert (
        training.predict(SMALL, tuned, inputs).min() > training.predict(SMALL, start, inputs).max()
    )
