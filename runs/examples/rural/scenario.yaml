description: A day on a SimBench rural 20 kV grid, where a coalition of 32 of the 102 DERs leads the price
currency: EUR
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
  mechanism: coalition  # `open` has every DER take the price as given
  price_rule: adaptive
  price_cap: 0.099  # the Coalition paper's
coalitions:
  production_share: 0.4  # the DERs nearest the substation, with up to 40% of the day's energy
  sharing: production
  compare_sharing: [gain]
