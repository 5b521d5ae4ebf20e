# Right heart catheterization (Connors et al. 1996, JAMA 276:889). Data obtained from
# http://hbiostat.org/data courtesy of the Vanderbilt University Department of Biostatistics.
#   odrl fit --config configs/rhc.yaml            downloads the file once
#   odrl fit rhc.csv --config configs/rhc.yaml    uses your copy
dataset: rhc
treatment: swang1
outcome: dth30
good_outcome: "No"
drop:
  - ptid
  # Other outcomes, and dates
  - death
  - t3d30
  - dthdte
  - dschdte
  - lstctdte
  - sadmdte
  # Measured, or possibly measured, after the treatment
  - adld3p
  - das2d3pc
  - urin1
rule: net
seed: 0
out: runs/rhc
