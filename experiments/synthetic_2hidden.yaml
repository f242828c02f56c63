model:
  hidden_layers: 2
  background: false
  gamma: false
  learn_k: false
  learning: {batch_events: 3000}
data:
  class_path: nsplightning.datamodules.SyntheticDataModule
  init_args: {model: synthetic_2hidden}
curves:
  budget: 4
