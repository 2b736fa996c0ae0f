description: A synthetic cartel that falls back to the open market for four periods when it finds a cheat
currency: EUR
# loyalty.csv has the patience that each member needs. In ders.csv, one is given too little.
# The cartel holds if a punishment lasts for ever, and every cheat is found:
#   --set coalitions.cheating.punishment=grim --set coalitions.cheating.detection=1
seed: 0
periods: {count: 24, minutes: 60}
ders: ders.csv
utilities:
  - {id: town, demand_kw: 150, value_per_kwh: 0.2, quadratic_value: 0.001}
market: {mechanism: coalition}
coalitions:
  production_share: 1
  sharing: gain
  cheating: {detection: 0.6, punishment: 4, patience: 0.8}
