description: 1,000 synthetic DERs in a 150 km square supply one town for a day of 2 to 4 MW
currency: EUR
# All of this is synthetic. The square, the line resistance, the capacities' mean and range and the
# range of demand are those of Botsis et al. The costs and both daily shapes are assumed.
seed: 0
periods: {count: 24, minutes: 60}
ders:
  count: 1000
  side_km: 150
  capacity_kw: {mean: 15, std: 5, min: 1, max: 30}
  cost_per_kwh: {min: 0.03, max: 0.09}
  profiles: [wind]
profiles:
  wind: [0.62, 0.66, 0.70, 0.72, 0.71, 0.68, 0.64, 0.61, 0.62, 0.67, 0.74, 0.81,
         0.87, 0.90, 0.88, 0.82, 0.73, 0.63, 0.54, 0.48, 0.46, 0.49, 0.54, 0.59]
utilities:
  - id: town  # at the centre of the square
    demand_kw: [2400, 2200, 2050, 2000, 2020, 2150, 2550, 3050, 3350, 3400, 3350, 3300,
                3250, 3150, 3100, 3100, 3200, 3450, 3850, 4000, 3900, 3550, 3100, 2700]
# The papers state 230 V. We infer that they put kW into R/V², which equals 7.273 kV.
grid: {generate: direct, ohm_per_km: 0.2, voltage_kv: 7.273}
market:
  mechanism: open
  price_rule: adaptive
