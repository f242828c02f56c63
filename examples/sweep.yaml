# A W&B sweep: `wandb sweep examples/sweep.yaml`, then the `wandb agent` command that it prints.
# Each parameter is an option of `nsp fit`, which must be on the PATH.
project: nsplightning
method: random
run_cap: 12
metric: {name: val/log_evidence, goal: maximize}
command:
  - ${env}
  - nsp
  - fit
  - --config=custom
  - --data.path=examples/ridgecrest.csv
  - ${args}
parameters:
  model.hidden_layers: {values: [1, 2]}
  model.tops: {values: [1, 2]}
  model.gamma: {values: [true, false]}
  model.learning.rate: {distribution: log_uniform_values, min: 0.01, max: 0.1}
