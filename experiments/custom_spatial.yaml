model:
  hidden_layers: auto
  gamma: auto
  productivity: auto
  trend: auto
  spread: auto
data:
  class_path: nsplightning.datamodules.CustomDataModule
  init_args: {read: places}
checkpoints:
  # Validation points say little about the parameters, so this trains for six epochs and keeps the last.
  tolerance: 0.1
curves:
  filter_particles: auto
