"""The hidden events behind observed ones: the particle filter, variational posteriors and MCMC."""
