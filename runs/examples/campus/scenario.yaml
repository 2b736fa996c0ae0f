description: An aggregator's day on a synthetic campus with 20 consumers, 26 producers and a shortage
# After Abrishambaf, Spínola, Faria and Vale (2018), whose data is unpublished. See NOTICE.md.
seed: 0
periods: {count: 24, minutes: 60}
currency: m.u.  # the paper's monetary units
ders: ders.csv
consumers: consumers.csv
suppliers: suppliers.csv
profiles:
  sun: [0, 0, 0, 0, 0, 0, .04, .17, .38, .6, .8, .93, .98, .95, .84, .66, .44, .22, .06, 0, 0, 0, 0, 0]
  wind: [.13, .1, .09, .12, .45, .66, .7, .64, .56, .5, .48, .52, .58, .63, .7, .76, .8, .78, .72, .68, .7, .74, .7, .62]
  home: [.45, .38, .35, .34, .35, .42, .6, .75, .62, .5, .48, .52, .6, .56, .5, .52, .62, .8, .95, 1, .95, .84, .7, .55]
  office: [.27, .26, .26, .26, .26, .28, .36, .55, .8, .95, 1, 1, .92, .95, .98, .95, .85, .7, .52, .4, .34, .31, .29, .28]
  works: [.7, .7, .7, .7, .55, .55, .7, .85, .95, 1, 1, 1, .9, .95, 1, 1, .95, .85, .7, .6, .55, .55, .55, .55]
  shortage: [.1, .1, .1, .1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]
grid: {lines: lines.csv, voltage_kv: 15}
remuneration:
  bus: b0
  market_price_per_kwh: [.058, .054, .052, .052, .054, .058, .07, .085, .094, .098, .099, .098, .0976, .095, .092, .09, .092, .098, .108, .112, .105, .092, .078, .066]
  groups: 5
  comparison_supply_kw: 50
  mip_gap: 1e-6
