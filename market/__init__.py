"""Economics as plain functions and frozen values. No Mesa, no files."""

from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.market.clearing.search import PriceSearch
from dermarket.market.curves import ConvexCurve, Curve, QuadraticCurve
from dermarket.market.games.sharing import SHARING_RULES, Stakes
from dermarket.market.strategies import STRATEGIES, Strategy

__all__ = [
    "PRICE_RULES",
    "SHARING_RULES",
    "STRATEGIES",
    "ConvexCurve",
    "Curve",
    "PriceSearch",
    "QuadraticCurve",
    "Stakes",
    "Strategy",
]
