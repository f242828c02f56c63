model:
  hidden_layers: 2
  tops: 2  # one for everyday swarms, one for rare large ones; chosen on validation data
  learning: {particles: 256, longest: 2000}
  attention: {model_size: 64, hidden_size: 128, head_size: 16}
data:
  class_path: nsplightning.datamodules.EarthquakeDataModule
trainer:
  max_epochs: 14
checkpoints:
  patience: 8
  tolerance: 0.001
curves:
  filter_particles: 1024
