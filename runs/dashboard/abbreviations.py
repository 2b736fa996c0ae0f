"""What the short names in the figures and tables of demand response stand for."""

from dash import html

from dermarket.runs.result import Result

IDR = "the incentive program, which pays consumers for what they give up"
RTP = "real-time pricing, in which a higher price makes consumers use less"
_PROGRAMS = {
    "VPP": "the virtual power player, who schedules it all",
    "IDR": IDR,
    "RTP": RTP,
    "dg": "distributed generation, by the DERs",
}


def abbreviations(result: Result) -> dict[str, str]:
    """Return the meaning of each abbreviation that the run's figures do not spell out."""
    found = _PROGRAMS.copy() if result.scenario.spec.vpp else {}
    if result.summary.get("currency") == "m.u.":
        found["m.u."] = "monetary units"
    return found


def key_to(result: Result) -> list[html.Div]:
    """Return the abbreviations as a paragraph under a heading, or nothing if there are none."""
    terms = [
        html.Span([html.B(name), f": {words}. "]) for name, words in abbreviations(result).items()
    ]
    return [html.Div([html.H3("Abbreviations"), html.P(terms)])] * bool(terms)
