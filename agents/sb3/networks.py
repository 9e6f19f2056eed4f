"""An actor's network in NumPy, so that flying it needs no torch."""

from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._c_data import CData, Facts
from cislunar_env._errors import InputError
from cislunar_env.agents._network import Layers, forward
from cislunar_env.control import Memory


def _sigmoid(x: Array) -> Array:
    """By tanh, which cannot overflow."""
    return (1 + np.tanh(x / 2)) / 2


@dataclass(frozen=True)
class TanhNetwork:
    """A perceptron with tanh inside, and a linear output."""

    layers: Layers

    def outputs(self, inputs: Array, memory: Memory, starts: Array) -> Array:
        return forward(self.layers, inputs)[-1]

    def add_to_c(self, data: CData) -> list[Facts]:
        return data.add_network(self.layers, "tanh", None)


@dataclass(frozen=True)
class SquashedReluNetwork:
    """A perceptron with ReLU inside, and a tanh on its output."""

    layers: Layers

    def outputs(self, inputs: Array, memory: Memory, starts: Array) -> Array:
        return np.tanh(forward(self.layers, inputs, relu=True)[-1])

    def add_to_c(self, data: CData) -> list[Facts]:
        return data.add_network(self.layers, "relu", "tanh")


@dataclass(frozen=True)
class LstmNetwork:
    """An LSTM, and then a `TanhNetwork`.

    The first layer gives the LSTM's four gates in torch's order, from its inputs and its last
    output side by side.
    """

    layers: Layers

    def outputs(self, inputs: Array, memory: Memory, starts: Array) -> Array:
        (weight, bias), *rest = self.layers
        going_on, zeros = ~starts[:, None], np.zeros((len(inputs), len(bias) // 4))
        hidden = np.where(going_on, memory.get("lstm_hidden", zeros), 0.0)
        cell = np.where(going_on, memory.get("lstm_cell", zeros), 0.0)
        gates = np.hstack([inputs, hidden]) @ weight.T + bias
        input_gate, forget_gate, candidate, output_gate = np.split(gates, 4, axis=1)
        cell = _sigmoid(forget_gate) * cell + _sigmoid(input_gate) * np.tanh(candidate)
        hidden = _sigmoid(output_gate) * np.tanh(cell)
        memory.update(lstm_hidden=hidden, lstm_cell=cell)
        return forward(rest, hidden)[-1]

    def add_to_c(self, data: CData) -> list[Facts]:
        raise InputError(
            "this agent's network is an LSTM, and the C code has no recurrent layer. Train one "
            "with design.history or design.kalman_filter, which also remember, and export that"
        )


ActorNetwork = TanhNetwork | SquashedReluNetwork | LstmNetwork
