model:
  hidden_layers: auto
  gamma: auto
  cycles: auto
  trend: auto
  level: auto
  excitation: auto
  magnitudes: auto
  productivity: auto
  whole_plane: true
  learning: {adf_tolerance: 0.002}
data:
  class_path: nsplightning.datamodules.EarthquakeNPPDataModule
  init_args: {history: true}
