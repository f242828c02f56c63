"""The variational posteriors, UNSP and USAP."""
