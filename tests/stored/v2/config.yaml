seed_everything: 0
trainer:
  limit_train_batches: null
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
model:
  hidden_layers: 1
  tops: 1
  background: true
  gamma: auto
  learn_k: true
  init: null
  seed: 0
  sampling:
    sweeps: 4
    burn_in: 20
    schedule: scan
    proposal: unsp
  learning:
    rate: 0.05
    network_rate: 0.005
    decay_steps: 300
    batch_events: 6000
    posterior_events: 600
    prefixes: 16
    epoch_steps: 3
    trial_steps: 4
    longest: 1000
    particles: 128
  attention:
    model_size: 4
    hidden_size: 4
    head_size: 4
    heads: 1
    span: 8
    gap_features: true
  prediction:
    procedure: exact
    within_window: true
    method: filter
    num_samples: 256
  cycles:
  - 86400.0
  trend: true
  renewal: true
  excitation: true
  magnitudes: true
  productivity: auto
data:
  class_path: nsplightning.datamodules.CustomDataModule
  init_args:
    path: examples/ridgecrest.csv
    window: null
    val_fraction: 0.15
    test_fraction: 0.15
    time_column: null
    type_column: null
    sequence_column: null
    id_column: null
    bins: null
    bin_names: null
    keep: null
    drop: null
    ranges: null
    time_format: null
    time_unit: null
    day_first: null
    timezone: null
    dst: null
    start: null
    end: null
    span: null
    resolution: null
    seed: 0
    encoding: null
    delimiter: null
    decimal: null
    sheet: null
    skip_bad_rows: false
    history: true
    magnitude_column: null
    reader_version: 2
    repeats: null
name: custom
run_dir: null
ckpt_path: null
format_version: 2
checkpoints:
  patience: 5
  tolerance: 0.0005
curves:
  budget: 4.0
  max_samples: 1
  methods:
  - mcmc
  - unsp
  - usap
  - filter
  baselines:
  - constant
  - poisson
  - hawkes
  filter_particles: 512
checks:
  num_samples: 16
  thin: 16
  events: 300
wandb:
  project: null
  entity: null
  group: null
  mode: disabled
