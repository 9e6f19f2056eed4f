"""From a user's model, network, function or wrappers to a policy."""
