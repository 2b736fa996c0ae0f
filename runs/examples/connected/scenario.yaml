description: A coalition on the rural grid, which can import and export, with demand that answers the price
# The grid and the profiles are those of `rural`. See NOTICE.md. All prices here are assumed.
seed: 0
currency: EUR
periods: {minutes: 60}
ders: ../rural/ders.csv
profiles: ../rural/profiles.csv
upstream:  # at the utility's bus, the 20 kV busbar
  import_price_per_kwh: [0.062, 0.06, 0.058, 0.058, 0.06, 0.066, 0.078, 0.088, 0.086, 0.078, 0.07, 0.064,
                         0.06, 0.058, 0.06, 0.066, 0.076, 0.088, 0.096, 0.098, 0.092, 0.082, 0.074, 0.066]
  export_price_per_kwh: 0.04
  import_limit_kw: 2000
utilities:
  - id: substation
    bus: b2
    demand_kw: {file: ../rural/load.csv, column: load_kw}
    value_per_kwh: 0.25  # with the next line, it takes at most 4,750 kW at 0.06 and 3,750 kW at 0.10
    quadratic_value: 0.00002
grid: {lines: ../rural/lines.csv, buses: ../rural/buses.csv, voltage_kv: 20, losses: path}
market:
  mechanism: coalition
  price_cap: 0.099
coalitions:
  production_share: 0.4
  sharing: production
  compare_sharing: [gain]
