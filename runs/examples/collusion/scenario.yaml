description: Two synthetic Q-learning bidders learn alone, and then one is forced to undercut the other
currency: EUR
# All of this is synthetic. Either DER could serve the town, so competition would leave the price at
# their cost of 0.04, and a cartel would ask the cap. The learners have the default settings.
seed: 0
periods: {count: 10000, minutes: 60}
ders: ders.csv
utilities:
  - {id: town, demand_kw: 100}
market: {price_cap: 0.2}
learning: {test_periods: 40, deviator: east}
engine: {mode: fleet}
