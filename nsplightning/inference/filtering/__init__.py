"""The collapsed particle filter: likelihoods, online prediction and forecasts."""
