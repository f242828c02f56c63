"""The hidden layers as compiled code sees them: their graph, their events and their intensities."""
