model:
  hidden_layers: 1
data:
  class_path: nsplightning.datamodules.HomicideDataModule
