model:
  hidden_layers: 2
  attention: {model_size: 64, hidden_size: 128, head_size: 16}
data:
  class_path: nsplightning.datamodules.HomicideDataModule
