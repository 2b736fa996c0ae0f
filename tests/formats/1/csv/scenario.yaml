seed: 3
market: {mechanism: coalition, price_cap: 0.2, demand_share: 1.0, price_rule: adaptive,
  step: null, max_rounds: 5000, feed_in_tariff_per_kwh: 0.099, supply: divisible,
  allocation: least_cost, cost_gap: true, markup: 0.0, markup_to_ders: 0.0}
forecast: {error: 0.0, correlation: 0.0}
coalitions:
  members: null
  production_share: null
  formation: fixed
  sharing: production
  compare_sharing: []
  shapley_samples: 100
  pricing: best
  first_peak_steps: 100
  learning_periods: 50
  exit_fee: null
  max_coalitions: null
  max_passes: 30
  max_responses: 500
  cheating: null
  cluster_price: marginal_cost
aggregators: []
messages:
  loss: 0.1
  duplicate: 0.0
  max_delay_rounds: 1
  offline: 0.0
  offline_ders: []
  max_attempts: 40
  trace: false
engine: {mode: agents, workers: null}
description: A synthetic scenario of format 1
periods: {count: 2, minutes: 30, start: '2026-06-01T12:00:00+02:00'}
ders: inputs/ders.csv
profiles:
  sun: [0.5, 0.9]
utilities:
- id: town
  demand_kw:
    file: inputs/load.csv
    encoding: null
    decimal: null
    sheet: null
    date_order: null
    timezone: Europe/Rome
    time_marks: null
    fill: null
    column: Load
    where: {}
    unit: MW
    scale: 0.01
  bus: b0
  x_km: null
  y_km: null
consumers: null
suppliers: null
vpp: null
remuneration: null
grid: {lines: inputs/lines.csv, file: null, simbench: null, buses: null, generate: null,
  voltage_kv: 1.0, ohm_per_km: 0.2, losses: path}
files: []
output: {format: csv, record: all}
