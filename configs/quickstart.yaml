# A first run that needs no data: odrl fit --config configs/quickstart.yaml
dataset: dgp3  # the paper's third simulation, in which treatment helps where x1 + x2 > 1
rows: 1000
rule: net
seed: 0
out: runs/quickstart
