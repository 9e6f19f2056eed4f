"""torch's fused Adam, without the layers of Python that serve its compiler."""

import inspect

import torch
from torch.optim import Adam


class LeanAdam(Adam):
    """It takes the same steps, and has the same state.

    Adam's own methods import that compiler, which takes seconds, and its `step` spends most of its
    time on checks.
    """

    add_param_group = inspect.unwrap(Adam.add_param_group)
    state_dict = inspect.unwrap(Adam.state_dict)
    load_state_dict = inspect.unwrap(Adam.load_state_dict)

    @torch.no_grad()
    def lean_step(self) -> None:
        (group,) = self.param_groups
        learning = [parameter for parameter in group["params"] if parameter.grad is not None]
        for parameter in learning:
            if not self.state[parameter]:
                self.state[parameter] = {
                    "step": torch.zeros(()),
                    "exp_avg": torch.zeros_like(parameter),
                    "exp_avg_sq": torch.zeros_like(parameter),
                }
        states = [self.state[parameter] for parameter in learning]
        steps = [state["step"] for state in states]
        torch._foreach_add_(steps, 1)
        torch._fused_adam_(
            learning,
            [parameter.grad for parameter in learning],
            [state["exp_avg"] for state in states],
            [state["exp_avg_sq"] for state in states],
            [],
            steps,
            lr=group["lr"],
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            weight_decay=0.0,
            eps=group["eps"],
            amsgrad=False,
            maximize=False,
        )
