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
  enable_progress_bar: false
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
    trial_steps: 3
    longest: 1000
    particles: 8
    adf_tolerance: 0.0
    trial_tolerance: 0.0
  attention:
    model_size: 32
    hidden_size: 64
    head_size: 8
    heads: 4
    span: 8
    gap_features: true
  prediction:
    procedure: exact
    within_window: true
    method: filter
    num_samples: 256
  cycles: false
  trend: auto
  renewal: false
  excitation: false
  magnitudes: false
  productivity: auto
  whole_plane: auto
  level: false
  spread: student
data:
  class_path: nsplightning.datamodules.CustomDataModule
  init_args:
    path: trees.csv
    window: null
    val_fraction: null
    test_fraction: null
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
    history: null
    magnitude_column: null
    reader_version: 3
    repeats: null
    read: places
    region:
    - - 0.0
      - 0.0
    - - 1.0
      - 0.0
    - - 1.0
      - 1.0
    - - 0.0
      - 1.0
    longitude_column: null
    latitude_column: null
    x_column: null
    y_column: null
    space_unit: null
    train_start: null
    val_start: null
    test_start: null
    test_end: null
    count_column: null
    missing_counts: null
    kept_share: null
    gaps: null
    crs: null
    zone_column: null
    type_pattern: null
    year: null
    sample_rate: null
    holidays: null
    covariates: soil.csv
    silences: null
    controls: null
    offset: null
    offset_column: null
    offset_kind: null
name: custom_spatial
run_dir: null
ckpt_path: null
format_version: 2
checkpoints:
  patience: 5
  tolerance: 0.1
curves:
  budget: 10.0
  max_samples: 4096
  methods:
  - mcmc
  - unsp
  - usap
  - filter
  - adf
  baselines:
  - constant
  - poisson
  - hawkes
  filter_particles: auto
  filter_tolerance: 0.001
checks:
  num_samples: 1000
  thin: 16
  events: 300
wandb:
  project: null
  entity: null
  group: null
  mode: disabled
