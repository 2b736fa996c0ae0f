description: Two coalitions with fixed members, among 16 synthetic DERs, answer each other's sales
seed: 0
currency: EUR
periods: {count: 6, minutes: 60}
ders:
  count: 16
  side_km: 20
  capacity_kw: {min: 80, max: 140}
  cost_per_kwh: {min: 0.03, max: 0.04}
  quadratic_cost: {min: 0.0004, max: 0.0007}
utilities:
  - {id: town, demand_kw: [400, 440, 520, 560, 500, 420]}
grid: {generate: direct, ohm_per_km: 0.2, voltage_kv: 10}
market:
  mechanism: coalition
coalitions:
  members:
    larger: [der0, der1, der2, der3, der4, der5, der6]
    smaller: [der7, der8, der9, der10]
  sharing: gain
