# For RL Baselines3 Zoo; docs/guides/own-algorithm.md has the command.
# Zoo steps its environments one by one,
# so this is slower than `cislunar train`. It adapts the recipe ppo.
cislunar/Halo-v0: &halo
  policy: MlpPolicy
  n_timesteps: 4000000
  n_envs: 128
  n_steps: 64
  batch_size: 1024
  n_epochs: 3
  gamma: 0.992
  gae_lambda: 0.9
  learning_rate: lin_2e-3
  policy_kwargs: dict(log_std_init=-1.8)
  normalize: "dict(norm_obs=False, norm_reward=True)"
  env_kwargs:
    failure_penalty_m_s: 5.0
    shaping: 1.0
    soft_corridor_m_s: 0.04
    shut_gate_m_s: 0.004
    wide_starts: 0.5

cislunar/HaloElliptic-v0: *halo
