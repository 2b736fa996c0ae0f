description: The 97 buses of the rural grid find the price by gossip with their neighbours, with no aggregator
currency: EUR
# The grid and the profiles are those of `rural`. See NOTICE.md. The costs are assumed.
seed: 0
periods: {minutes: 60, count: 4}  # an hour adds about 35,000 rows to estimates.csv
ders: ../rural/ders.csv
profiles: ../rural/profiles.csv
utilities:
  - id: substation
    bus: b2
    demand_kw: {file: ../rural/load.csv, column: load_kw}
grid: {lines: ../rural/lines.csv, buses: ../rural/buses.csv, voltage_kv: 20, losses: path}
market:
  mechanism: consensus
  consensus: gossip  # or tree
  price_cap: 0.099
