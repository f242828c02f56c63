model:
  hidden_layers: auto
  tops: auto
  gamma: auto
  cycles: auto
  trend: auto
  level: auto
  renewal: auto
  excitation: auto
  magnitudes: auto
  productivity: auto
  learning: {adf_tolerance: 0.002, trial_tolerance: 0.0002}
data:
  class_path: nsplightning.datamodules.CustomDataModule
  init_args: {history: true}
checkpoints:
  patience: 1
curves:
  budget: 0.25
  filter_particles: auto
