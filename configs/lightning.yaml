# Lightning's own command line, on the study of right heart catheterization (see rhc.yaml for its source).
#   python -m odrl_torch.cli.lightning fit --config configs/lightning.yaml                        downloads the file once
#   python -m odrl_torch.cli.lightning fit --config configs/lightning.yaml --data.path rhc.csv    uses your copy
seed_everything: 0
data:
  path: rhc
  treatment: swang1
  outcome: dth30
  good_outcome: "No"
  # An identifier, other outcomes, dates, and what may have been measured after the treatment
  drop: [ptid, death, t3d30, dthdte, dschdte, lstctdte, sadmdte, adld3p, das2d3pc, urin1]
  test_share: 0.2
trainer:
  max_epochs: 20
  devices: 1
  default_root_dir: runs/lightning
  log_every_n_steps: 10
  callbacks:
    - class_path: odrl_torch.callbacks.MagnitudePruning
      init_args: {keep: 0.25}
    - class_path: odrl_torch.callbacks.WeightClipping
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val/criterion, mode: max, filename: best}
