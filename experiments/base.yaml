# Every config is read over this one. `nsp fit --print_config` shows all keys with their values.
seed_everything: 0
model:
  seed: ${seed_everything}
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 20
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_model_summary: false
