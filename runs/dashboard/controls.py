"""The table of controls. Help, choices and limits come from the scenario's schema."""

from dermarket.agents.mechanisms import market_mechanisms
from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.market.community.rules import rule_names
from dermarket.market.games.sharing import SHARING_RULES
from dermarket.market.strategies import STRATEGIES
from dermarket.runs.dashboard import conditions as when
from dermarket.runs.dashboard.abbreviations import IDR, RTP
from dermarket.runs.dashboard.conditions import either, equals, every, has, mechanism, without
from dermarket.runs.dashboard.control import SWITCH, Control, in_block
from dermarket.runs.dashboard.notations import CUTS, NAMES
from dermarket.runs.dashboard.suggestions import suggest_share, suggest_step

DEMAND = "what_if.demand_factor"
OWN_TABLES = "Your own tables"


_SHARE, _PRICE, _NONE = "0 to 1", "per kWh", "none"
_STEPS = every(when.SEARCHES, equals("market.price_rule", "fixed_step"))
_PLANS, _PEERS, _LINES = mechanism("day_ahead"), mechanism("peer"), has("own.lines")
_MARKUP = every(when.PATH, when.supports("markup"), when.ONE_SIDE)
_FLOOR = every(when.supports("two_sides"), when.ONE_AGGREGATOR)
_BY_BUS = every(when.LED, without(when.PATH))
_PROPOSED = every(when.NAMES_PRICE, equals("coalitions.formation", "proposals"))
_COALITION_PLANS = equals("coalitions.pricing", "plan")
_ROUTED = every(when.GRID, either(mechanism("consensus"), equals("messages.route", "grid")))
_REGISTER = without(_PROPOSED)  # by which the aggregator expels and punishes
_PUNISHED = without(equals("coalitions.cheating.punishment", "none"))
_Q, _ROTH_EREV = when.learns_by("q_learning"), when.learns_by("roth_erev")
_GENERATED = without(has("own.ders"))
_NEGOTIATES = mechanism("consensus", "peer", "day_ahead")
_COVERS = "The most of the initial load that may be covered by"
_TARIFFS = (
    Control("groups", "Tariff groups", "count"),
    Control("features", "Group by"),
    Control("scaling", "Scaling"),
    Control("unserved_cost_per_kwh", "Unserved cost", _PRICE),
)

GROUPS: dict[str, list[Control]] = {
    OWN_TABLES: [
        Control(
            "utilities.0.bus",
            "Utility's bus",
            "",
            every(_LINES, when.utilities(1, 1)),
            help="One of the buses in your lines.",
            words=True,
        ),
        Control("upstream.bus", "Upstream bus", "", every(_LINES, when.UPSTREAM), words=True),
        Control("grid.voltage_kv", "Voltage", "kV", _LINES),
    ],
    "Market": [
        *in_block(
            "market",
            when.MARKET,
            Control("mechanism", "Mechanism", names=market_mechanisms),
            Control("consensus", "Consensus", "", mechanism("consensus")),
            Control("fee_per_kwh", "Fee", _PRICE, _PEERS),
            Control("partner_hops", "Partners", "lines", every(_PEERS, when.GRID), blank="all"),
            Control("horizon_periods", "Horizon", "periods", _PLANS, blank="a day"),
            Control("replan_periods", "Plan every", "periods", _PLANS, blank="horizon"),
            Control("plan_tolerance", "Plan tolerance", "share", _PLANS),
            Control("price_rule", "Price rule", "", when.SEARCHES, PRICE_RULES),
            Control("step", "Step φ", "per kWh per kW", _STEPS, suggest=suggest_step),
            Control("max_rounds", "Most rounds", "count", either(_STEPS, _NEGOTIATES), most=20_000),
            Control("feed_in_tariff_per_kwh", "Tariff", _PRICE, mechanism("feed_in")),
            Control("price_cap", "Price cap", _PRICE),
            Control("price_floor", "Price floor", _PRICE, _FLOOR),
            Control("markup", "Mark-up", "share", _MARKUP),
            Control("markup_to_ders", "Passed on", _SHARE, has("market.markup")),
            Control("supply", "Supply", "", when.ALLOCATES),
            Control("allocation", "Allocation", "", when.ALLOCATES),
            Control("cost_gap", "Measure cost gap", "", when.APPROXIMATES),
        ),
        Control("coalitions.cluster_price", "Cluster price", "", mechanism("fair_sharing")),
    ],
    "Coalitions": [
        *in_block(
            "coalitions",
            when.LED,
            Control(
                "production_share",
                "Coalition share",
                _SHARE,
                without(has(when.SELECTED)),
                suggest=suggest_share,
                clears="coalitions.members",
                help="One coalition of the DERs nearest the buyer, with this share of all energy.",
            ),
            Control("formation", "Formation rule", "", when.PATH),
            Control("reach_hops", "Reach", "lines", _PROPOSED),
            Control("foresight", "Foresight", "", _PROPOSED, blank="by size"),
            Control("exit_fee", "Exit fee", "money", when.FORMING, blank=_NONE),
            Control("max_coalitions", "Most coalitions", "count", when.FORMING),
            Control("max_passes", "Most passes", "count", when.FORMING),
            Control("max_responses", "Most rival offers", "count", when.PATH),
            Control("sharing", "Sharing rule", names=SHARING_RULES),
            Control("compare_sharing", "Compare with", names=SHARING_RULES),
            Control(
                "shapley_samples",
                "Shapley samples",
                "count",
                every(when.PATH, when.shares_by("coalitions", "shapley")),
            ),
            Control("information", "Information", "", when.PATH),
            Control("pricing", "Pricing", "", when.FIXED),
            Control(
                "first_peak_steps",
                "Price steps",
                "count",
                equals("coalitions.pricing", "first_peak"),
            ),
            Control(
                "learning_periods", "Learning", "periods", equals("coalitions.pricing", "learning")
            ),
            Control("plan_periods", "Plan for", "periods", _COALITION_PLANS, blank="a day"),
            Control("most_programs", "Most programs", "count", _COALITION_PLANS),
            Control("markups", "Mark-ups", "", _BY_BUS),
            Control(
                "most_trials",
                "Most trials",
                "count",
                every(_BY_BUS, equals("coalitions.markups", "by_bus")),
            ),
            Control(
                "cheating",
                "Cheating",
                "",
                when.PATH,
                SWITCH,
                help="Whether members sell above their quotas when they expect that to pay.",
            ),
        ),
        *in_block(
            "coalitions.cheating",
            when.CHEATING,
            Control("detection", "Detection", _SHARE),
            Control("fine_per_kwh", "Fine", _PRICE),
            Control("expel", "Expel cheats", "", _REGISTER),
            Control(
                "punishment",
                "Punishment",
                "",
                _REGISTER,
                words=True,
                help="How long a cartel that finds a cheat returns to the open market: none, "
                "grim (for ever), or a number of periods.",
            ),
            Control(
                "patience",
                "Patience",
                _SHARE,
                either(_PUNISHED, equals("coalitions.cheating.expel", "true")),
            ),
        ),
    ],
    "Community": [
        Control(
            "community",
            "Community",
            "",
            every(mechanism("open", "day_ahead"), when.IMPORTS, when.utilities(0, 0)),
            SWITCH,
        ),
        *in_block(
            "community",
            when.COMMUNITY,
            Control("sharing", "Bills by", names=rule_names),
            Control("compare_sharing", "Compare bills with", names=rule_names),
            Control(
                "price_per_kwh",
                "Shared price",
                _PRICE,
                when.shares_by("community", "pro_rata", "static"),
                blank="midway",
            ),
            Control("fee_per_kwh", "Sharing fee", _PRICE),
            Control("incentive_per_kwh", "Incentive", _PRICE),
            Control(
                "shapley_samples",
                "Shapley samples",
                "count",
                when.shares_by("community", "shapley"),
            ),
            Control("formation", "Formation rule"),
            Control(
                "max_members", "Most members", "count", equals("community.formation", "proposals")
            ),
        ),
    ],
    "Virtual power player (VPP)": in_block(
        "vpp",
        when.ALWAYS,
        Control("load", "Load", "factor"),
        Control("supplier_cost", "Supplier cost", "factor"),
        Control("dg_cost", "DER cost", "factor"),
        Control("alpha_dg", "DER limit", _SHARE),
        Control("alpha_idr", "Incentive limit", _SHARE, help=f"{_COVERS} IDR: {IDR}."),
        Control("alpha_rtp", "Real-time limit", _SHARE, help=f"{_COVERS} RTP: {RTP}."),
        Control("pay", "Pay by"),
        Control("compare_tariffs", "Compare tariffs"),
        *_TARIFFS,
    ),
    "VPP limits": in_block(
        "vpp",
        when.ALWAYS,
        Control("idr_capacity", "Incentive capacity", "factor"),
        Control("rtp_capacity", "Real-time capacity", "factor"),
        Control("joint_limit", "Joint limit", _SHARE),
        Control("max_rise_per_kwh", "Highest rise", _PRICE, blank=_NONE),
        Control("dg_minimum", "DER minimum", _SHARE),
        Control("dg_total_kw", "Most from DERs", "kW", blank=_NONE),
        Control("regular_total_kw", "Regular supply", "kW", blank=_NONE),
        Control("additional_total_kw", "Additional supply", "kW", blank=_NONE),
    ),
    "Aggregator's day": in_block(
        "remuneration",
        when.ALWAYS,
        Control("shifting", "Load shifting"),
        Control(
            "comparison_supply_kw", "Extra supply", "kW", equals("remuneration.shifting", "true")
        ),
        *_TARIFFS,
        Control("mip_gap", "Solver's gap", "share"),
        Control("max_seconds", "Solver's time", "s", most=600),
    ),
    "Demand and DERs": [
        Control(
            DEMAND, "Demand", "factor", when.MARKET, help="Multiplies each demand and each load."
        ),
        Control(
            "what_if.cost_factor",
            "DER costs",
            "factor",
            when.MARKET,
            help="Multiplies each DER's costs.",
        ),
        Control("what_if.cost_draw", "Redraw costs", "number", when.MARKET, blank="no"),
        Control("what_if.cost_spread", "Cost spread", _SHARE, when.given("what_if.cost_draw")),
        Control("ders.count", "DERs", "count", _GENERATED, most=100_000),
        Control(
            "ders.strategy",
            "Strategy",
            "",
            every(_GENERATED, when.BIDS),
            STRATEGIES,
            blank="price_taker",
        ),
        Control("periods.count", "Periods", "count", most=20_000, blank="all"),
        Control("periods.minutes", "Period length", "minutes"),
        Control("seed", "Seed"),
    ],
    "Buyers and loads": [
        *in_block(
            "utilities.0",
            every(when.MAY_BUY, when.utilities(1, 1)),
            Control("value_per_kwh", "Utility's value", _PRICE, blank="fixed demand"),
            Control(
                "quadratic_value", "Utility's slope", "q", when.given("utilities.0.value_per_kwh")
            ),
        ),
        *in_block(
            "ders",
            every(when.MAY_BUY, _GENERATED),
            Control("load_kw", "Each DER's load", "kW", blank=_NONE),
            Control("value_per_kwh", "Load's value", _PRICE, has("ders.load_kw"), blank="fixed"),
            Control("quadratic_value", "Load's slope", "q", when.given("ders.value_per_kwh")),
        ),
        Control("what_if.value_factor", "All values", "factor", when.ANSWERS),
        Control("what_if.slope_factor", "All slopes", "factor", when.ANSWERS),
        Control(
            "grid.loads",
            "The grid's loads",
            "",
            every(when.MARKET, either(has("grid.file"), has("grid.simbench"))),
        ),
        Control(
            "market.demand_share",
            "Share bought here",
            _SHARE,
            every(when.MARKET, when.utilities(1)),
        ),
    ],
    "Stores": in_block(
        "ders",
        every(when.MARKET, _GENERATED),
        Control("storage_kwh", "Each DER's store", "kWh", blank=_NONE),
        Control("storage_kw", "Store's power", "kW", has("ders.storage_kwh"), blank="fills in 1 h"),
        Control("storage_efficiency", "Store's efficiency", _SHARE, has("ders.storage_kwh")),
    ),
    "Learners": in_block(
        "learning",
        every(when.BIDS, when.learns_by()),
        Control("actions", "Asks", "count"),
        Control("highest_ask_per_kwh", "Highest ask", _PRICE, blank="the cap"),
        Control("ask_power", "Spacing of asks", "power"),
        Control("price_levels", "Price levels", "count", _Q),
        Control("rate", "Learning rate", _SHARE, _Q),
        Control("discount", "Discount", _SHARE, _Q),
        Control("exploring_periods", "Exploring", "periods", _Q),
        Control("recency", "Recency", _SHARE, _ROTH_EREV),
        Control("experimentation", "Experiments", _SHARE, _ROTH_EREV),
        Control("test_periods", "Test", "periods"),
        Control(
            "deviator", "Deviator", "id", has("learning.test_periods"), blank=_NONE, words=True
        ),
    ),
    "Upstream grid": [
        *in_block(
            "upstream",
            when.MAY_CONNECT,
            Control(
                "import_price_per_kwh",
                "Import price",
                _PRICE,
                blank="closed",
                help="What the grid above charges.",
            ),
            Control(
                "export_price_per_kwh",
                "Export price",
                _PRICE,
                blank="closed",
                help="What it pays, which is never more.",
            ),
            Control("import_limit_kw", "Import limit", "kW", when.IMPORTS, blank=_NONE),
            Control("export_limit_kw", "Export limit", "kW", when.EXPORTS, blank=_NONE),
        ),
        Control(
            "what_if.import_price_factor",
            "Import prices",
            "factor",
            when.varies("upstream.import_price_per_kwh"),
        ),
        Control(
            "what_if.export_price_factor",
            "Export prices",
            "factor",
            when.varies("upstream.export_price_per_kwh"),
        ),
    ],
    "Grid and forecasts": [
        Control(
            "grid.losses",
            "Loss model",
            "",
            every(when.MARKET, when.GRID),
            help="path: each DER sees only its own losses. flow: bus prices, with line limits. "
            "ac: also voltage limits and reactive power.",
        ),
        *in_block(
            "grid",
            when.AC,
            Control("min_voltage_pu", "Lowest voltage", "pu"),
            Control("max_voltage_pu", "Highest voltage", "pu"),
            Control("substation_voltage_pu", "Substation", "pu"),
            Control("line_limits", "Line limits"),
        ),
        Control(
            "ders.reactive_limit_kvar",
            "Reactive power",
            "kvar",
            every(when.AC, _GENERATED),
            blank=_NONE,
        ),
        Control("forecast.error", "Forecast error", "share", when.FORECASTS),
        Control("forecast.correlation", "Correlation", _SHARE, has("forecast.error")),
    ],
    "Messages": [
        Control("messages.route", "Route", "", every(when.GRID, without(mechanism("consensus")))),
        Control(
            "messages.cut",
            "Cut lines",
            "",
            _ROUTED,
            help="Lines that carry no messages, as in: b2 to b4; b3 to b4 from 4 until 7. "
            "The numbers are periods.",
            blank=_NONE,
            notation=CUTS,
        ),
        Control("messages.loss", "Message loss", _SHARE),
        Control("messages.duplicate", "Duplicates", _SHARE),
        Control("messages.max_delay_rounds", "Delay", "rounds"),
        Control("messages.offline", "Offline", _SHARE),
        Control(
            "messages.offline_ders",
            "Always offline",
            "ids",
            help="DERs that are offline throughout, with semicolons between them.",
            blank=_NONE,
            notation=NAMES,
        ),
        Control("messages.max_attempts", "Most attempts", "count"),
    ],
    "Engine": [
        Control(
            "engine.mode",
            "Mode",
            "",
            without(has("engine.workers")),
            ("agents", "fleet"),
            help="One agent for each DER, or one quicker fleet. The results are the same.",
        ),
    ],
}
CONTROLS = {control.key: control for group in GROUPS.values() for control in group}
