description: A synthetic coalition of solar plants with stores that plans what to hold back over a day
# Compare it with one that looks at each period alone:
#   --set coalitions.pricing=best
currency: EUR
ders: ders.csv
periods: {minutes: 60}
profiles:
  sun: [0, 0, 0, 0, 0, 0, 0.1, 0.3, 0.5, 0.7, 0.9, 1, 1, 0.9, 0.7, 0.5, 0.3, 0.1, 0, 0, 0, 0, 0, 0]
utilities:
  - id: town
    demand_kw: [50, 45, 45, 45, 50, 60, 80, 100, 110, 110, 110, 110,
                110, 110, 110, 115, 125, 145, 175, 190, 180, 150, 105, 70]
market: {mechanism: coalition, price_cap: 0.4}
coalitions: {pricing: plan}
