model:
  hidden_layers: auto
data:
  class_path: nsplightning.datamodules.CustomDataModule
curves:
  budget: 4
