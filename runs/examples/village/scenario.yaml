description: A SimBench village of 113 households and 5 businesses plans a June day, and shares what it saves
# The grid, the profiles and the batteries are SimBench's. The tariff and the cars' stays are assumed. See NOTICE.md.
currency: EUR
ders: ders.csv
profiles: profiles.csv
evs: evs.csv
upstream:
  bus: b0  # the transformer's 20 kV side
  import_price_per_kwh: 0.30
  export_price_per_kwh: 0.06
grid: {lines: lines.csv, buses: buses.csv, voltage_kv: 0.4, losses: flow}
market: {mechanism: day_ahead}
community:
  sharing: market
  compare_sharing: [pro_rata, static]
engine: {mode: fleet}
