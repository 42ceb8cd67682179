import numpy as np

from glyco_pipeline.models import training
from glyco_pipeline.models.attention_lstm import AttentionLstm
from glyco_pipeline.settings.loading import parse_settings

SMALL = AttentionLstm(features=2, horizons=2, filters=4, units=3, depth=2, dropout=0.2)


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
