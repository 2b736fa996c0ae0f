description: A day on a SimBench rural 20 kV grid, with 102 wind, solar, hydro and biomass DERs
# The grid and the profiles are SimBench's. The costs are assumed. See NOTICE.md.
seed: 0
periods: {minutes: 60}  # the series have 15-minute steps, so 15 works too
ders: ders.csv
profiles: profiles.csv
utilities:
  - id: substation
    bus: b2  # the 20 kV busbar. It buys the load of the whole grid.
    demand_kw: {file: load.csv, column: load_kw}
grid: {lines: lines.csv, buses: buses.csv, voltage_kv: 20, losses: path}
market:
  mechanism: open
  price_rule: adaptive
  price_cap: 1.0
