# Job Corps (the data set JC of the R package causalweight): training in each of two years, and weekly earnings in
# the fourth. The offer of a place was randomised, but the training was not.
#   odrl fit jobcorps_two_stage.csv --config configs/jobcorps.yaml --evaluate
outcome: earny4
seed: 0
out: runs/jobcorps
stages:
  - treatment: trainy1
    covariates: [
      assignment, female, age, white, black, hispanic, educ, educmis, geddegree, hsdegree, english, cohabmarried,
      haschild, everwkd, mwearn, hhsize, hhsizemis, educmum, educmummis, educdad, educdadmis, welfarechild,
      welfarechildmis, health, healthmis, smoke, smokemis, alcohol, alcoholmis,
    ]
    tailor: [age, educ, geddegree, hsdegree, everwkd, mwearn, haschild, health]
  - treatment: trainy2
    covariates: [everwkdy1, earnq4, earnq4mis, pworky1, pworky1mis, health12, health12mis]
    tailor: [age, educ, geddegree, hsdegree, trainy1, everwkdy1, earnq4, pworky1, health12]
