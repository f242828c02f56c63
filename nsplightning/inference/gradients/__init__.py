"""What torch differentiates: parameters, and sums of kernels over pairs of events."""
