"""The multi-output LSTM in stock Keras layers: the reference that ours is tested against."""

from typing import Any

from glyco_pipeline.models.backend import tf
from glyco_pipeline.models.layers import Weights
from glyco_pipeline.models.multi_output_lstm import MultiOutputLstm


def build_keras_model(network: MultiOutputLstm, steps: int, weights: Weights | None = None) -> Any:
    layers = tf.keras.layers
    inputs = tf.keras.Input((steps, network.features))
    shared = layers.LSTM(network.shared_units, return_sequences=True, name="shared_0")(inputs)
    shared = layers.Dropout(network.dropout)(shared)
    outputs = []
    for head in range(network.horizons):
        hidden = layers.LSTM(network.head_units, return_sequences=True, name=f"first_{head}")(
            shared
        )
        hidden = layers.Dropout(network.dropout)(hidden)
        hidden = layers.LSTM(network.head_units, name=f"second_{head}")(hidden)
        outputs.append(layers.Dense(2, activation="softmax", name=f"output_{head}")(hidden))
    model = tf.keras.Model(inputs, outputs)
    if weights is not None:
        for layer in (layer for layer in model.layers if layer.weights):
            name, head = layer.name.split("_")
            keys = (f"{name}_{part}" for part in ("kernel", "recurrent", "bias"))
            layer.set_weights([weights[key][int(head)] for key in keys if key in weights])
    return model
