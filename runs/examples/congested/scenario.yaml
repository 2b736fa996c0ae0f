description: Bus prices on a synthetic 20 kV ring, with a valley behind a line that fills up
currency: EUR
# All data here is synthetic. In the evening the valley needs more than its line can bring, and its
# own three plants set its price. See what they make of that: --set market.mechanism=coalition
seed: 0
ders: ders.csv
profiles: day.csv
utilities:
  - id: town
    bus: town
    demand_kw: {file: day.csv, column: town_kw}
  - id: valley
    bus: valley
    demand_kw: {file: day.csv, column: valley_kw}
grid: {lines: lines.csv, buses: buses.csv, voltage_kv: 20, losses: flow}
market:
  mechanism: open
  price_cap: 0.5
