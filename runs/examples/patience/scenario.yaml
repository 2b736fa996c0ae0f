description: A synthetic cartel that falls back to the open market for four periods when it finds a cheat
currency: EUR
# loyalty.csv has the patience that each member needs. With this, all have enough:
#   --set coalitions.cheating.patience=0.95
seed: 0
periods: {count: 24, minutes: 60}
ders:
  count: 5
  capacity_kw: 60
  cost_per_kwh: {min: 0.035, max: 0.045}
  quadratic_cost: 0.0003
utilities:
  - {id: town, demand_kw: 150, value_per_kwh: 0.2, quadratic_value: 0.001}
market: {mechanism: coalition}
coalitions:
  production_share: 1
  sharing: gain
  cheating: {detection: 0.6, punishment: 4, patience: 0.6}
