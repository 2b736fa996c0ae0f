description: A coalition that knows nothing of the synthetic outsiders finds its mark-up from its own profits
seed: 0
currency: EUR
periods: {count: 200, minutes: 60}
ders:
  count: 40
  side_km: 40
  quadratic_cost: {min: 0.0001, max: 0.0005}
utilities:
  - {id: town, demand_kw: 220}
grid: {generate: direct, ohm_per_km: 0.2, voltage_kv: 10}
market:
  mechanism: coalition
coalitions:
  production_share: 0.5
  pricing: learning
  learning_periods: 50
