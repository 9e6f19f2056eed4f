"""sb3-contrib's RecurrentPPO, without its two loops in Python over a minibatch's sequences.

Its buffer cuts a sequence wherever an episode starts, so no LSTM need be reset in mid-sequence.
The library still takes such a batch through the LSTM one step at a time, and pads each sequence by
itself. The arithmetic here is the same, and a saved model loads as any other does.
"""

from typing import Any

import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.recurrent.buffers import RecurrentRolloutBuffer
from sb3_contrib.common.recurrent.type_aliases import RecurrentRolloutBufferSamples, RNNStates

from cislunar_env._arrays import Array

State = tuple[torch.Tensor, torch.Tensor]  # an LSTM's hidden state, and its cell state


def _whole_sequences(
    features: torch.Tensor, state: State, episode_starts: torch.Tensor, lstm: torch.nn.LSTM
) -> tuple[torch.Tensor, State]:
    """The LSTM's outputs and its last state, where an episode starts only at a sequence's start."""
    count = state[0].shape[1]
    going_on = 1 - episode_starts.reshape(1, count, -1)[:, :, :1]
    by_time = features.reshape(count, -1, lstm.input_size).swapaxes(0, 1)
    outputs, state = lstm(by_time, (going_on * state[0], going_on * state[1]))
    return outputs.swapaxes(0, 1).flatten(0, 1), state


class _Buffer(RecurrentRolloutBuffer):
    def _get_samples(  # type: ignore[override]
        self, batch_inds: Array, env_change: Array, env: Any = None
    ) -> RecurrentRolloutBufferSamples:
        """These steps as sequences, each padded with zeros to the length of the longest."""
        begins = np.logical_or(self.episode_starts[batch_inds], env_change[batch_inds]).ravel()
        begins[0] = True
        firsts, sequence = np.flatnonzero(begins), np.cumsum(begins) - 1
        place = np.arange(len(begins)) - firsts[sequence]
        longest = place.max() + 1
        rows = sequence * longest + place

        def padded(column: Array) -> torch.Tensor:
            values = np.zeros((len(firsts) * longest, column.shape[1]), np.float32)
            values[rows] = column[batch_inds]
            return torch.from_numpy(values)

        def first_states(*columns: Array) -> Any:
            chosen = (column[batch_inds[firsts]].swapaxes(0, 1) for column in columns)
            return tuple(torch.from_numpy(states).contiguous() for states in chosen)

        return RecurrentRolloutBufferSamples(
            observations=padded(self.observations),
            actions=padded(self.actions),
            old_values=padded(self.values).flatten(),
            old_log_prob=padded(self.log_probs).flatten(),
            advantages=padded(self.advantages).flatten(),
            returns=padded(self.returns).flatten(),
            lstm_states=RNNStates(
                first_states(self.hidden_states_pi, self.cell_states_pi),
                first_states(self.hidden_states_vf, self.cell_states_vf),
            ),
            episode_starts=padded(self.episode_starts).flatten(),
            mask=padded(np.broadcast_to(1.0, self.returns.shape)).flatten(),
        )


class FastRecurrentPPO(RecurrentPPO):
    """For an MlpLstmPolicy on the processor, with observations that are vectors."""

    def _setup_model(self) -> None:
        super()._setup_model()
        self.policy._process_sequence = _whole_sequences  # type: ignore[assignment]
        self.rollout_buffer.__class__ = _Buffer
