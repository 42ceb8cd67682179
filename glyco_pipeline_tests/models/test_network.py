from dataclasses import replace

import numpy as np
import pytest

from glyco_pipeline.models import training
from glyco_pipeline.models.backend import keras, tf
from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm
from glyco_pipeline.models.scaling import fit_scaler
from glyco_pipeline.models.training import Samples, Schedule
from glyco_pipeline.settings.loading import parse_settings
from glyco_pipeline.studies.networks import samples_by_heading

SMALL = MultiOutputLstm(features=2, horizons=2, shared_units=5, head_units=3, dropout=0.0)
SCHEDULE = Schedule(learning_rate=0.01, batch_size=32, max_epochs=8, patience=2)


def rng():
    return np.random.default_rng(0)


def problem(count):
    """Each output asks whether one feature of the last step is positive."""
    inputs = np.random.default_rng(count).normal(size=(count, 3, 2)).astype(np.float32)
    return Samples(inputs, (inputs[:, -1] > 0).astype(np.int32), np.ones(count))


def test_the_published_network_has_the_papers_parameters():
    paper = parse_settings({"profile": "published"}).for_study("day_night")
    features = len(fit_scaler(np.ones((2, 6)), paper.scaling, 70).factor)
    network = MultiOutputLstm(features, 6, paper.shared_units, paper.head_units, paper.dropout)
    weights = network.initial_weights(rng())
    assert sum(array.size for array in weights.values()) == 561_932
    assert network.to_keras(weights, 6).count_params() == 561_932


@pytest.mark.parametrize("network", [SMALL, replace(SMALL, head_units=33)], ids=["narrow", "wide"])
def test_outputs_gradients_and_adam_match_stock_keras(network):
    samples, weights = problem(20), network.initial_weights(rng())  # 12 rows are padding
    stock = network.to_keras(weights, 3)
    expected = tf.sigmoid(stock(samples.inputs))
    np.testing.assert_allclose(
        training.predict(network, weights, samples.inputs), expected, atol=1e-6
    )

    adam, state = keras.optimizers.Adam(0.01), training.initial_state(weights)
    cross_entropy = keras.losses.BinaryCrossentropy(from_logits=True)
    for step in range(3):
        with tf.GradientTape() as tape:
            loss = network.horizons * cross_entropy(samples.labels, stock(samples.inputs))
        gradients = tape.gradient(loss, stock.trainable_variables)
        adam.apply(gradients, stock.trainable_variables)
        state, our_loss = training.run_epoch(network, state, samples, SCHEDULE, rng())
        assert our_loss == pytest.approx(float(loss), rel=1e-5)
        if step == 0:  # Adam's first moment is then a tenth of the gradient
            ours = network.to_keras({k: 10 * v.numpy() for k, v in state[1].items()}, 3)
            for mine, theirs in zip(ours.get_weights(), gradients, strict=True):
                np.testing.assert_allclose(mine, theirs, atol=1e-6)
    trained = network.to_keras(training.weights_of(state), 3)
    for mine, theirs in zip(trained.get_weights(), stock.get_weights(), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=2e-4)


def test_dropout_drops_below_its_rate_and_scales_the_rest():
    network, inputs = replace(SMALL, dropout=0.5), problem(4).inputs
    weights = network.initial_weights(rng())
    size = 4 * network.noise_size(3)
    all_kept = network.logits(weights, inputs, np.full(size, 2**15, np.uint16))
    doubled = weights | {key: 2 * weights[key] for key in ("first_kernel", "second_kernel")}
    np.testing.assert_allclose(all_kept, network.logits(doubled, inputs), atol=1e-6)
    all_dropped = network.logits(weights, inputs, np.full(size, 2**15 - 1, np.uint16))
    np.testing.assert_array_equal(all_dropped, 0)


def test_it_learns_and_a_seed_repeats_it():
    (weights, _), (again, _) = (
        training.fit(SMALL, problem(600), problem(200), SCHEDULE, rng()) for _ in range(2)
    )
    unseen = problem(300)
    assert np.mean((training.predict(SMALL, weights, unseen.inputs) > 0.5) == unseen.labels) > 0.9
    assert all(np.array_equal(weights[key], again[key]) for key in weights)


def test_early_stopping_restores_the_best_epoch():
    contrary = replace(problem(200), labels=1 - problem(200).labels)  # learning only hurts here
    weights, curve = training.fit(SMALL, problem(600), contrary, SCHEDULE, rng())
    assert len(curve) == 1 + SCHEDULE.patience
    first, _ = training.fit(SMALL, problem(600), contrary, replace(SCHEDULE, max_epochs=1), rng())
    assert all(np.array_equal(weights[key], first[key]) for key in weights)


def test_subsampling_weights_restore_the_event_rate():
    labels = np.arange(40_000) < 4_000
    samples = Samples(labels, labels, np.where(labels, 1, 0.1))
    chosen, weights = samples.draw(rng())
    assert labels[chosen].mean() > 0.5
    assert np.average(labels[chosen], weights=weights) == pytest.approx(0.1, abs=0.005)


def test_a_window_is_drawn_by_how_near_it_heads_to_the_limit():
    windows = np.array(
        [
            [75.0, 75, 75],  # near
            [90, 90, 90],  # twice as far as "near": a quarter
            [80, 85, 90],  # moving away is as good as steady
            [130, 120, 110],  # 20 minutes more of this reach the limit
            [120, 115, 110],  # and of this, 90
            [0, 90, 90],  # a missing slot makes no slope
            [40, 45, 50],  # from below, too
            [300, 300, 300],  # the least chance
            [300, 300, 300],  # unless a low does follow
        ]
    )
    is_low = windows[:, -1] < 70
    labels = np.column_stack([is_low, is_low | (np.arange(9) == 8)])

    def chances(settings):
        own, scaler = (
            parse_settings(settings).for_study("day_night"),
            fit_scaler(windows, "min_max", 70),
        )
        return samples_by_heading(windows, labels, is_low, scaler, own).keep_chance

    found = chances({"day_night": {"far_from_limit_mg_dl": 10, "far_window_fraction": 0.05}})
    np.testing.assert_allclose(found, [1, 0.25, 0.25, 1, 0.25, 0.25, 1, 0.05, 1])
    np.testing.assert_array_equal(chances({"profile": "published"}), 1)


def test_min_max_uses_the_training_range():
    scaler = fit_scaler(np.array([[0.0, 100], [400, 200]]), "min_max", 70)
    np.testing.assert_allclose(scaler.transform(np.array([[100.0, 600]]))[0, :, 0], [0.25, 1.5])


def test_a_missing_slot_is_flagged_and_makes_no_slope():
    scaler = replace(fit_scaler(np.ones((1, 4)), "distance_and_change", 70), factor=[1, 1, 1])
    two = np.log(2)
    np.testing.assert_allclose(
        scaler.transform(np.array([[140.0, 0, 140, 70]]))[0],
        [[two, 0, 0], [0, 0, 1], [two, 0, 0], [0, -two, 0]],
        atol=1e-6,
    )


@pytest.mark.parametrize("kind", ["min_max", "distance_and_change"])
def test_scaling_in_keras_equals_scaling_in_numpy(kind):
    windows = np.array([[140.0, 0, 140, 70], [0, 0, 40, 400]], np.float32)
    scaler = fit_scaler(windows + 20, kind, 70)
    np.testing.assert_allclose(scaler.in_keras(windows), scaler.transform(windows), atol=1e-5)
