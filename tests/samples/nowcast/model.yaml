# Fitted by maximum likelihood; fit.json says to what data.
# Time 0 is 2030-01-07.
format: 1
name: model_fitted
start: '2030-01-07'
parameters:
  k: 199.99999880594527
  wait: 2
  cases_mon_vs_wed: 1.000000031865192
  cases_tue_vs_wed: 0.9999999742299122
  cases_thu_vs_wed: 0.8000000540281827
  cases_fri_vs_wed: 0.7999998875587764
  cases_sat_vs_wed: 0.600000007689059
  cases_sun_vs_wed: 0.40000003514321764
compartments:
  X: 0
reactions:
  case: -> X @ k
until: '2030-01-30'
