model:
  hidden_layers: auto
  gamma: auto
  cycles: auto
  trend: auto
  level: auto
  excitation: auto
  magnitudes: auto
  productivity: auto
  learning: {adf_tolerance: 0.002}
data:
  class_path: nsplightning.datamodules.HomicideDataModule
  init_args: {read: both, districts: null, history: true}
