# A large simulation on one GPU: odrl fit --config configs/gpu.yaml
# For your own table, add its file and columns: odrl fit data.csv --config configs/gpu.yaml --treatment ...
dataset: dgp1
rows: 1000000
rule: net
trainer:  # arguments of lightning.Trainer
  accelerator: gpu
  devices: 1
  precision: bf16-mixed
seed: 0
out: runs/gpu
