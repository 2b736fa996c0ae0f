currency: EUR
seed: 0
market: {mechanism: open, price_cap: 0.4, price_floor: 0.0, demand_share: 1.0, price_rule: adaptive,
  step: null, max_rounds: 5000, feed_in_tariff_per_kwh: 0.099, supply: divisible,
  allocation: least_cost, cost_gap: true, markup: 0.0, markup_to_ders: 0.0}
forecast: {error: 0.0, correlation: 0.0}
coalitions:
  members: null
  production_share: null
  formation: fixed
  reach_hops: 2
  foresight: null
  sharing: production
  compare_sharing: []
  shapley_samples: 100
  pricing: best
  information: ladder
  first_peak_steps: 100
  learning_periods: 50
  plan_periods: null
  most_programs: 40
  markups: by_bus
  most_trials: 300
  exit_fee: null
  max_coalitions: null
  max_passes: 30
  max_responses: 500
  cheating: null
  cluster_price: marginal_cost
community: null
learning: {actions: 21, ask_power: 2.0, highest_ask_per_kwh: null, price_levels: 11,
  rate: 0.15, discount: 0.9, exploring_periods: 2000.0, recency: 0.005, experimentation: 0.01,
  test_periods: 0, deviator: null, start_from: null}
aggregators: []
messages:
  route: grid
  cut: []
  loss: 0.1
  duplicate: 0.0
  max_delay_rounds: 0
  offline: 0.0
  offline_ders: []
  max_attempts: 40
  trace: true
engine: {mode: agents, workers: null}
description: ''
periods: {count: 1, minutes: 60, start: null}
ders: inputs/ders.csv
meters: null
profiles: {}
utilities:
- id: town
  demand_kw: [20.0, 55.0]
  value_per_kwh: null
  quadratic_value: 0.0
  bus: s
  x_km: null
  y_km: null
upstream: null
evs: null
consumers: null
suppliers: null
vpp: null
remuneration: null
grid: {lines: inputs/grid-lines.csv, file: null, simbench: null, buses: null, generate: null,
  voltage_kv: 0.4, ohm_per_km: 0.2, loads: utility, losses: path, min_voltage_pu: null,
  max_voltage_pu: null, substation_voltage_pu: null, line_limits: current}
files: []
what_if: {cost_factor: 1.0, cost_draw: null, cost_spread: 0.2, demand_factor: 1.0,
  value_factor: 1.0, slope_factor: 1.0, import_price_factor: 1.0, export_price_factor: 1.0}
output: {format: csv, record: all}
