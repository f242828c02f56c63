model:
  hidden_layers: auto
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
  class_path: nsplightning.datamodules.EarthquakeDataModule
  init_args: {history: true}
checkpoints:
  patience: 2
curves:
  budget: 4
  filter_particles: auto
