description: Synthetic solar and wind DERs with stores, whose forecasts miss, in 15-minute periods
currency: EUR
# All of this is synthetic. Stores fill around noon from what is not sold, and carry the evening peak.
seed: 0
periods: {minutes: 15}
ders:
  count: 80
  side_km: 12
  capacity_kw: {min: 10, max: 40}
  cost_per_kwh: {min: 0.03, max: 0.09}
  quadratic_cost: 0.0002
  storage_kwh: {min: 10, max: 40}
  storage_kw: 8
  storage_efficiency: 0.9
  profiles: [sun, wind]
profiles: day.csv
utilities:
  - {id: village, demand_kw: {file: day.csv, column: demand_kw}}
grid: {generate: radial, ohm_per_km: 0.4, voltage_kv: 10}
forecast: {error: 0.2, correlation: 0.5}
