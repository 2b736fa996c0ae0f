"""Economics as plain functions and frozen values. No Mesa, no files."""

from dermarket.market.curves import ConvexCurve, Curve, QuadraticCurve
from dermarket.market.price_rules import PRICE_RULES
from dermarket.market.search import PriceSearch
from dermarket.market.sharing import SHARING_RULES, Stakes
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
