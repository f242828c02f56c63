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
data:
  class_path: nsplightning.datamodules.CustomDataModule
  init_args: {history: true}
curves:
  budget: 4
  filter_particles: auto
