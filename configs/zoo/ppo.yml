# For RL Baselines3 Zoo; docs/own-policy.md has the command. Zoo steps its environments one by one,
# so this is slower than `cislunar train`. It adapts the recipe ppo, and has no published result.
cislunar/Halo-v0: &halo
  policy: MlpPolicy
  n_timesteps: 5000000
  n_envs: 128
  n_steps: 128
  batch_size: 1024
  n_epochs: 3
  gamma: 0.996
  gae_lambda: 0.9
  learning_rate: lin_1.5e-3
  policy_kwargs: dict(log_std_init=-1.8)
  env_kwargs:
    failure_penalty_m_s: 6.0
    shaping: 1.0
    soft_corridor_m_s: 0.04
    shut_gate_m_s: 0.002
    wide_starts: 0.5

cislunar/HaloElliptic-v0: *halo
