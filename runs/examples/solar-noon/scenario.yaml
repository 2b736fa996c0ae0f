description: On a SimBench farm grid the sun would overload the transformer, until prices make the batteries charge
# The grid, the profiles and the batteries are SimBench's. The tariff is assumed. See NOTICE.md.
currency: EUR
ders: ders.csv
profiles: profiles.csv
upstream:
  bus: b0  # the 20 kV side of the transformer, which carries 160 kW
  import_price_per_kwh: 0.30
  export_price_per_kwh: 0.06
grid: {lines: lines.csv, buses: buses.csv, voltage_kv: 0.4, losses: flow}
market: {mechanism: day_ahead}
community:
  sharing: market
  compare_sharing: [pro_rata, shapley]
engine: {mode: fleet}
