description: A synthetic scenario of format 1
seed: 3
periods: {count: 2, minutes: 30}
ders: ders.csv
profiles: {sun: [0.5, 0.9]}
utilities:
  - id: town
    bus: b0
    demand_kw: {file: load.csv, column: Load, timezone: Europe/Rome, unit: MW, scale: 0.01}
grid: {lines: lines.csv, voltage_kv: 1, losses: path}
market: {mechanism: coalition, price_cap: 0.2, price_rule: adaptive, supply: divisible}
coalitions: {formation: fixed, sharing: production}
messages: {loss: 0.1, duplicate: 0.0, max_delay_rounds: 1}
engine: {mode: agents}
