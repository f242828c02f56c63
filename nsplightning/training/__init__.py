"""Monte Carlo EM for the model and its variational posteriors."""
