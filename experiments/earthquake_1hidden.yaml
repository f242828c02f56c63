model:
  hidden_layers: 1
  attention: {model_size: 64, hidden_size: 128, head_size: 16}
data:
  class_path: nsplightning.datamodules.EarthquakeDataModule
