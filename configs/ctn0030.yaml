# CTN-0030, a two-stage trial in opioid dependence, as one row a person joined from the tables of the R package
# public.ctn0094data. The aim is few positive tests over both phases.
#   odrl fit ctn0030.csv --config configs/ctn0030.yaml --evaluate
lower_is_better: true
rule: tree
seed: 0
out: runs/ctn0030
stages:
  - treatment: a1
    covariates: [age, is_male, is_hispanic, race, job, is_living_stable, education, marital, pain]
    control: SMM
    propensity: 1/2
    reward: positive1
  - treatment: a2
    covariates: [visits1, positive1]
    control: SMM
    propensity: 1/2
    reward: positive2
    # The file does not say why 293 people have no second phase. Try "lost" as well.
    blank: finished
