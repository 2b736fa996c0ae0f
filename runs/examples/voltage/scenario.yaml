description: A sunny day on a SimBench low-voltage grid, where an upper voltage limit curtails PV
# The grid and the profiles are SimBench's. The prices and voltage limit are assumed. See NOTICE.md.
# compare.py shows what batteries, reactive power and a coalition each change.
currency: EUR
periods: {minutes: 60}
ders: ders.csv  # or ders-reactive.csv, or ders-batteries.csv
profiles: profiles.csv
upstream: {bus: b0, import_price_per_kwh: 0.30, export_price_per_kwh: 0.08}
grid:
  lines: lines.csv
  buses: buses.csv
  voltage_kv: 0.4
  losses: ac
  substation_voltage_pu: 1.025
  max_voltage_pu: 1.04
market:
  mechanism: open  # or day_ahead, or coalition with `coalitions: {members: [pv6, pv8]}`
  price_cap: 1.0
