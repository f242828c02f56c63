model:
  hidden_layers: auto
  gamma: auto
  cycles: auto
  trend: auto
  level: auto
  excitation: auto
  magnitudes: auto
  productivity: auto
  spread: auto
  learning: {adf_tolerance: 0.002}
data:
  class_path: nsplightning.datamodules.CustomDataModule
  init_args: {read: both, history: true}
