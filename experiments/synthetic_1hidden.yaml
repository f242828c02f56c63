model:
  hidden_layers: 1
  background: false
  gamma: false
  learn_k: false
  learning: {batch_events: 3000}
data:
  class_path: nsplightning.datamodules.SyntheticDataModule
  init_args: {model: synthetic_1hidden}
curves:
  budget: 4
