description: Villages and plants on the rural grid trade in pairs, with partners up to three lines away
# The grid, the plants and the profiles are those of `rural`: SimBench's, under the ODbL. See NOTICE.md.
# ders.csv adds a synthetic load of up to 60 kW to each village ("roof"). All prices are assumed.
seed: 0
currency: EUR
periods: {minutes: 60, start: "2016-05-27 11:00", count: 1}  # raise count for more of the day
ders: ders.csv
profiles:
  load: {file: ../rural/load.csv, column: load_kw, scale: 0.00018}  # 1 is about the day's peak
  BM1: {file: ../rural/profiles.csv, column: BM1}
  BM2: {file: ../rural/profiles.csv, column: BM2}
  BM3: {file: ../rural/profiles.csv, column: BM3}
  Hydro2: {file: ../rural/profiles.csv, column: Hydro2}
  PV3: {file: ../rural/profiles.csv, column: PV3}
  PV7: {file: ../rural/profiles.csv, column: PV7}
  WP4: {file: ../rural/profiles.csv, column: WP4}
  WP7: {file: ../rural/profiles.csv, column: WP7}
  lv_rural1: {file: ../rural/profiles.csv, column: lv_rural1}
  lv_rural2: {file: ../rural/profiles.csv, column: lv_rural2}
  lv_rural3: {file: ../rural/profiles.csv, column: lv_rural3}
  lv_semiurb4: {file: ../rural/profiles.csv, column: lv_semiurb4}
upstream: {bus: b2, import_price_per_kwh: 0.09, export_price_per_kwh: 0.04}
grid: {lines: ../rural/lines.csv, buses: ../rural/buses.csv, voltage_kv: 20, losses: path}
market:
  mechanism: peer
  fee_per_kwh: 0.002  # paid by the seller, and again by the buyer
  partner_hops: 3
messages: {route: grid}
engine: {mode: fleet}
