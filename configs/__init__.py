"""The TOML files of the built-in tasks, training recipes and tuned baselines."""
