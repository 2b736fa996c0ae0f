description: Three aggregators along a valley buy each other's wind by night and sun by day
currency: EUR
# All of this is synthetic: the DERs, the lines, the demands and the weather.
periods: {count: 12, minutes: 120}
ders: ders.csv
profiles:
  wind: [0.9, 0.95, 0.85, 0.7, 0.45, 0.25, 0.2, 0.25, 0.4, 0.6, 0.75, 0.85]
  sun: [0, 0, 0, 0.2, 0.6, 0.9, 0.95, 0.75, 0.35, 0.05, 0, 0]
utilities:
  - {id: hill, x_km: 0, y_km: 22, demand_kw: [40, 35, 40, 60, 70, 70, 70, 70, 75, 80, 70, 50]}
  - {id: town, x_km: 0, y_km: 0, demand_kw: [55, 50, 55, 85, 100, 105, 105, 100, 105, 110, 95, 70]}
  - {id: mill, x_km: 10, y_km: -6, demand_kw: [20, 20, 20, 40, 45, 45, 45, 45, 40, 20, 20, 20]}
  - {id: shore, x_km: 0, y_km: -22, demand_kw: [30, 25, 30, 45, 55, 60, 60, 55, 60, 65, 55, 40]}
aggregators:  # north and south are not neighbours, so they trade only with the middle
  - {id: north, utilities: [hill], neighbours: [middle]}
  - {id: middle, utilities: [town, mill]}
  - {id: south, utilities: [shore], neighbours: [middle]}
grid: {generate: direct, ohm_per_km: 0.5, voltage_kv: 2}
